"""The `opecd` command."""

import gc


def main() -> None:
    # Start-up creates only long-lived objects, so garbage collection would waste time.
    gc.disable()
    from opecd.cli.main import main as commands

    try:
        commands(prog_name="opecd")
    finally:
        gc.freeze()  # nor is it worth collecting on the way out


if __name__ == "__main__":
    main()
