"""`python -m jax_ngmres`."""

from jax_ngmres._cli._main import main

if __name__ == "__main__":
    main()
