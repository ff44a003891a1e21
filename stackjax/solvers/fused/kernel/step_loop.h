// The loop over time steps, for a group of games that share a network. See `solvers/search/step_loop.py`.
//
// At each step the games queue for tiles, in order of how long their last steps took, so that a tile's games
// finish together. Each gets the joint search. One that it leaves unsolved starts the step again alone, with
// exact best responses. If those fail too, the step's residual says so, and the game plays on.
#pragma once

#include "joint_search.h"
#include "one_qp.h"
#include "root_finding.h"

namespace stackjax::TARGET {

// Where a step's plan lies among the recent ones.
template <class Real>
ALWAYS_INLINE Index place_of_plan(const SearchCall<Real>& call, int step) {
  return step % 2 ? call.recent_plans.length / 2 : 0;
}

// Moves a tile's games into a stage game at some step, and their equilibria out again.
template <class Team>
class Step {
  using Real = typename Team::Real;
  using F = typename Team::F;

 public:
  Step(const SearchCall<Real>& call, StageGame<Team>& stage, const Tile<Team>& tile, int step)
      : call_(call), stage_(stage), tile_(tile), step_(step) {}

  // The opinions, and the last step's openness and plan as guesses.
  NEVER_INLINE void load() const {
    Dynamics<Team>& dynamics = stage_.dynamics;
    const int N = stage_.problem.followers();
    const int m = stage_.problem.leaders();
    const int stages = stages_at(call_, tile_.first_game(), step_);
    stage_.load(call_.games, tile_, step_);
    if (step_ == 0) {
      tile_.load(dynamics.x, call_.first_x.is_present() ? call_.first_x : call_.games.parameters.x0, 0, N);
      tile_.load_or_zero(dynamics.y, call_.first_y, 0, N);
      tile_.load_or_zero(stage_.plan, call_.first_plan, 0, stages * m);
    } else {
      const Index last = step_ - 1;
      tile_.load(dynamics.x, call_.path.x, last * N, N);
      tile_.load(dynamics.y, call_.path.y, last * N, N);
      // A receding plan drops the move just played, and repeats its last. But under a fixed openness the best
      // plan is affine in the opinions, so the last is the nearer guess as it stands.
      const bool shifts = *call_.games.receding.of(0) && !stage_.problem.has_fixed_openness;
      const Index last_plan = place_of_plan(call_, step_ - 1);
      tile_.load(stage_.plan, call_.recent_plans, last_plan, shifts ? m : stages * m);
      if (shifts) tile_.load(stage_.plan + m, call_.recent_plans, last_plan, (stages - 1) * m);
    }
    dynamics.begin_step(stages);
  }

  NEVER_INLINE void store(const Outcome<F>& outcome) const {
    const Problem<Team>& problem = stage_.problem;
    const Dynamics<Team>& dynamics = stage_.dynamics;
    const int N = problem.followers();
    const int room = int(dynamics.plan_room());
    const Index step = step_;
    tile_.store_number(call_.path.cost_to_go, step, dynamics.cost(stage_.plan));
    tile_.store_number(call_.residual, step, outcome.residual);
    tile_.store_number(call_.iterations, step, outcome.iterations);
    tile_.store_number(call_.found, step, F(Real(outcome.found)));
    Team::each(N, [&](int i) { dynamics.x[i] = problem.x0[i] + stage_.followers.h[i] * dynamics.y[i]; });
    fill<Team>(stage_.plan + dynamics.moves(), room - dynamics.moves(), F(0));
    tile_.store(call_.path.x, step * N, dynamics.x, N);
    tile_.store(call_.path.y, step * N, dynamics.y, N);
    tile_.store(call_.path.u, step * problem.leaders(), stage_.u, problem.leaders());
    tile_.store(call_.recent_plans, place_of_plan(call_, step_), stage_.plan, room);
  }

 private:
  const SearchCall<Real>& call_;
  StageGame<Team>& stage_;
  const Tile<Team>& tile_;
  const int step_;
};

template <class Team>
class JointTry {
  using Real = typename Team::Real;

 public:
  StageGame<Team> stage;

  JointTry(Arena& arena, const SearchCall<Real>& call, const NetworkOf<Team>& network)
      : stage(arena, call, network), call_(call), search_(arena, stage) {}

  void run(const Tile<Team>& tile, int step) {
    const Step<Team> place(call_, stage, tile, step);
    place.load();
    place.store(search_.run(tile.number(call_.max_iter)));
  }

 private:
  const SearchCall<Real>& call_;
  JointSearch<Team> search_;
};

// `Team` takes one game at a time.
template <class Team>
class StepLoop {
  using Real = typename Team::Real;

 public:
  StepLoop(Arena& arena, const SearchCall<Real>& call, const NetworkOf<Team>& network)
      : call_(call),
        network_(network),
        alone_(arena, call, network),
        root_finding_(arena, alone_.stage),
        rest_(arena) {
    if (Team::kHasExtras && call.games.one_qp.is_present()) OneQp<Team>(arena, call, alone_.stage);
  }

  // Play these games, whose order it changes. `try_together(queue, count, step)` may give the joint search
  // to some games from the head of a queue, and returns how many. `queue` is room for that.
  template <class TryTogether>
  ALWAYS_INLINE void play(Index* games, Index* queue, int count, TryTogether try_together) {
    for (int place = 0; place < count; ++place) begin(games[place]);
    if constexpr (Team::kHasExtras) {
      if (call_.games.one_qp.is_present()) return play_one_qp(games, count);
    }
    for (int step = 0; step < call_.sizes.horizon; ++step) {
      if (call_.sizes.ties_change) {
        Team::each(1, [&](int) { network_.lay_out(call_.games, call_.sizes, games[0], step); });
      }
      sort_by(call_.memory.effort, games, count);
      int waiting = 0;
      for (int place = 0; place < count; ++place) {
        const Index game = games[place];
        if (*call_.games.valid.of(game) && !rests(game, step) && !*call_.memory.struggled.of(game))
          queue[waiting++] = game;
      }
      for (int head = try_together(queue, waiting, step); head < waiting; ++head) {
        alone_.run(Tile<Team>(queue + head, 1), step);
      }
      for (int place = 0; place < count; ++place) {
        const Index game = games[place];
        *call_.games.valid.of(game) ? finish(game, step) : leave_blank(game, step);
        if (call_.plan.is_present()) copy<Team>(at(call_.plan, game, step), plan_at(game, step), plan_room());
      }
    }
  }

 private:
  static constexpr int kFewEvaluations = 12;  // after a step that took more, the joint search is skipped
  static constexpr int kShortestToRest = 40;  // in a shorter horizon, opinions seldom settle to round-off
  static constexpr Real kRoundOff = 4;        // roundings; more would stop opinions that still creep

  const SearchCall<Real>& call_;
  NetworkOf<Team> network_;
  JointTry<Team> alone_;
  RootFinding<Team> root_finding_;
  const Arena rest_;  // in which a game that is one QP has its arrays

  ALWAYS_INLINE Real* at(const Rows<Real>& results, Index game, int step) const {
    return results.of(game) + step * (results.length / call_.sizes.horizon);
  }

  ALWAYS_INLINE int plan_room() const { return call_.sizes.stages * call_.sizes.leaders; }
  ALWAYS_INLINE Real* plan_at(Index game, int step) const {
    return call_.recent_plans.of(game) + place_of_plan(call_, step);
  }

  ALWAYS_INLINE void play_one_qp(const Index* games, int count) {
    Arena arena = rest_;
    OneQp<Team> one_qp(arena, call_, alone_.stage);
    for (int place = 0; place < count; ++place) {
      if (*call_.games.valid.of(games[place])) {
        one_qp.run(games[place]);
      } else {
        for (int step = 0; step < call_.sizes.horizon; ++step) leave_blank(games[place], step);
      }
    }
  }

  void begin(Index game) const {
    const Memory<Real>& given = call_.first_memory;
    const Parameters<Real>& parameters = call_.games.parameters;
    const bool is_warm = given.jacobian.is_present();
    const int m = call_.sizes.leaders;
    Team::each(m * m, [&](int k) {
      call_.memory.jacobian.of(game)[k] = is_warm ? given.jacobian.of(game)[k] : k / m == k % m ? -1 : 0;
    });
    // Before any step is solved: cheap control and cheap openness take more iterations.
    const Real cheapness =
        *parameters.Q.of(game) / *parameters.R.of(game) / square_root(*parameters.epsilon.of(game));
    const Real rank = square_root(square_root(cheapness));
    Team::each(1, [&](int) {
      *call_.memory.effort.of(game) = is_warm ? *given.effort.of(game) : 1 + 3 * rank / (1 + rank);
      *call_.memory.struggled.of(game) = is_warm && *given.struggled.of(game);
      *call_.settled.of(game) = false;
    });
  }

  NEVER_INLINE void finish(Index game, int step) {
    const Real tol = *call_.games.tol.of(game);
    const Real* residual = at(call_.residual, game, step);
    bool is_straggler = false;
    if (rests(game, step)) {
      repeat_last_step(game, step);
    } else if (*call_.memory.struggled.of(game) || !(*residual <= tol)) {
      is_straggler = true;
      const Tile<Team> tile(&game, 1);
      const Step<Team> place(call_, alone_.stage, tile, step);
      place.load();
      place.store(root_finding_.run(*call_.max_iter.of(game), call_.memory.jacobian.of(game)));
    }
    const int iterations = call_.iterations.of(game)[step];
    const bool settled = *residual <= tol && has_settled(game, step);
    Team::each(1, [&](int) {
      *call_.memory.effort.of(game) = (*call_.memory.effort.of(game) + Real(iterations)) / 2;
      *call_.memory.struggled.of(game) = is_straggler && iterations > kFewEvaluations;
      *call_.settled.of(game) = settled;
    });
  }

  // For an invalid game. The NaN residual keeps it from passing for an answer.
  void leave_blank(Index game, int step) const {
    auto fill_step = [&](const Rows<Real>& results, Real value) {
      fill<Team>(at(results, game, step), int(results.length / call_.sizes.horizon), value);
    };
    copy<Team>(at(call_.path.x, game, step), call_.games.parameters.x0.of(game), call_.sizes.followers);
    fill_step(call_.path.y, 0);
    fill_step(call_.path.u, 0);
    fill<Team>(plan_at(game, step), plan_room(), Real(0));
    fill_step(call_.path.cost_to_go, not_a_number());
    fill_step(call_.residual, not_a_number());
    Team::each(1, [&](int) { call_.iterations.of(game)[step] = call_.found.of(game)[step] = 1; });
  }

  // A game rests after a step that ended where it began, if its plan plays the same move again. The followers
  // then respond as they did, so the rest of the plan keeps its gradient and the bound on its error.
  bool has_settled(Index game, int step) const {
    if (call_.sizes.horizon < kShortestToRest || *call_.games.receding.of(0) || call_.sizes.ties_change)
      return false;
    const int m = call_.sizes.leaders;
    const int stages = stages_at(call_, game, step);
    const Real* before = step > 0 ? at(call_.path.x, game, step - 1) : call_.games.parameters.x0.of(game);
    const Real* next_move = plan_at(game, step) + (stages > 1 ? stages - 2 : 0) * m;
    return is_same(at(call_.path.u, game, step), next_move, m) &&
           is_same(before, at(call_.path.x, game, step), call_.sizes.followers);
  }

  static bool is_same(const Real* before, const Real* after, int count) {
    const Real change = largest_of<Team>(count, [&](int i) { return absolute(after[i] - before[i]); });
    const Real size = largest_of<Team>(count, [&](int i) { return absolute(before[i]); });
    return change <= kRoundOff * Limits<Real>::eps * size;
  }

  // A search at each power of two keeps the cost-to-go from losing its digits to subtraction.
  bool rests(Index game, int step) const {
    const int stages = stages_at(call_, game, step);
    return *call_.settled.of(game) && (stages & (stages - 1)) != 0;
  }

  void repeat_last_step(Index game, int step) {
    auto repeat = [&](const Rows<Real>& results) {
      copy<Team>(at(results, game, step), at(results, game, step - 1),
                 int(results.length / call_.sizes.horizon));
    };
    repeat(call_.path.x);
    repeat(call_.path.y);
    repeat(call_.path.u);
    repeat(call_.residual);
    const int m = call_.sizes.leaders;
    copy<Team>(plan_at(game, step), plan_at(game, step - 1), plan_room());
    fill<Team>(plan_at(game, step) + stages_at(call_, game, step) * m, m, Real(0));
    Problem<Team>& problem = alone_.stage.problem;
    problem.load(call_.games, Tile<Team>(&game, 1), step);
    const Real paid = Team::total(problem.part_of_cost(false, at(call_.path.x, game, step))) +
                      problem.effort(at(call_.path.u, game, step));
    Team::each(1, [&](int) {
      *at(call_.path.cost_to_go, game, step) = *at(call_.path.cost_to_go, game, step - 1) - paid;
      call_.iterations.of(game)[step] = 0;
      call_.found.of(game)[step] = call_.found.of(game)[step - 1];
    });
  }
};

}  // namespace stackjax::TARGET
