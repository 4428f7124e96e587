"""`python -m jax_ngmres`."""

from jax_ngmres._cli.main import main

if __name__ == "__main__":
    main()
