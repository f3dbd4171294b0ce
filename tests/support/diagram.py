"""Prints the state diagram for docs/internals/architecture.md."""

from opecd.store.states import SOURCE_MOVES


def diagram():
    moves = (
        f"    {state.name.lower()} --> {target.name.lower()}: {move.name.lower()}\n"
        for state, targets in SOURCE_MOVES.items()
        for move, target in targets.items()
    )
    return "stateDiagram-v2\n    direction LR\n" + "".join(moves)


if __name__ == "__main__":
    print(diagram(), end="")
