"""Sizes past which stackjax refuses at once, before it allocates anything."""

MAX_SIZE = {
    "agents": 20_000_000,
    "edges": 200_000_000,
    "leaders": 5_000,
    "horizon": 10_000,
    "games": 2_000_000_000,
}


def check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        if size > MAX_SIZE[name]:
            raise ValueError(f"{name}: {size:,} is past the limit of {MAX_SIZE[name]:,}")
