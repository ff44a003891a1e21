"""`stackjax score`."""

from argparse import Namespace
from functools import partial
from pathlib import Path

import stackjax
from stackjax.cli.console import claim_folder, draw, draws, notice, report, write_json
from stackjax.cli.world_flags import load_policy
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.studies.score import score


def run(args: Namespace) -> bool:
    file, _, name = args.policy.rpartition(":")
    if not file:
        raise ValueError(f"give the policy as FILE.py:NAME, such as mine.py:policy; got {args.policy!r}")
    folder = claim_folder(args, ("scores.csv", "summary.json"), ["scores"])
    tasks = None if args.tasks is None else [each.strip() for each in args.tasks.split(",") if each.strip()]
    scores = score(load_policy(Path(file), name), tasks, args.runs, progress=True)
    frame = scores.to_frame()
    summary = {"policy": name, "runs": scores.runs, "tasks": frame.to_dict("index")}
    report(args, summary, [repr(scores)])
    if folder:
        write_csv(folder / "scores.csv", ["task", *frame.columns], frame.itertuples())
        write_json(folder / "summary.json", summary)
        if draws(args):
            draw(args, "scores", partial(stackjax.plots.scores, scores, name=name), wide=True)
        notice(f"wrote the results to {folder}")
    return not scores.failures()
