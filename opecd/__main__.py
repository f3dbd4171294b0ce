"""The `opecd` command."""

import gc


def main() -> None:
    # Starting up makes only objects that stay, so collecting among them is wasted time.
    gc.disable()
    from opecd.cli.main import main as commands

    try:
        commands(prog_name="opecd")
    finally:
        gc.freeze()  # nor is it worth collecting on the way out


if __name__ == "__main__":
    main()
