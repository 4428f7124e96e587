"""A program that pauses gives what the same code gives in plain Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations
from jax import lax

from jax_ngmres._runtime import interpreter
from jax_ngmres._runtime.pauses import pause

LONG = np.arange(2000, dtype=np.float32)  # so that it may be written over


def halved(n):
    return pause(lambda n: n // 2, n, n)


def collatz(n, most):
    def turn(carry):
        n, count, highest = carry
        n = lax.cond(n % 2 == 0, jax.jit(halved), lambda n: 3 * n + 1, n)
        return n, count + 1, jnp.maximum(highest, n)

    return lax.while_loop(lambda c: (c[0] > 1) & (c[1] < most), turn, (n, 0, n))[1:]


@pytest.mark.parametrize(("n", "expected"), [(1, (0, 1)), (6, (8, 16)), (27, (111, 9232))])
def test_loops_and_branches(n, expected):
    assert interpreter.call(collatz, np.int32(n), np.int32(200)) == expected


def test_each_piece_is_compiled_once_and_only_when_it_is_reached():
    def program(n):
        return lax.cond(n > 9, lambda: jnp.sin(halved(n)) + collatz(n, 99)[0], lambda: 1.0)

    counts = []
    for n in (1, 12, 27):
        with compilations() as seen:
            interpreter.call(program, np.int32(n))
        counts.append(len(seen))
    assert counts[0] <= 1 < counts[1] and counts[2] == 0


def test_a_pause_in_a_condition_and_in_an_inner_loop():
    def program(n):
        def turn(carry):
            return carry[0] - 1, carry[1] + collatz(carry[0], 99)[0]

        return lax.while_loop(lambda carry: halved(carry[0]) > 0, turn, (n, 0))[1]

    assert interpreter.call(program, np.int32(7)) == 1 + 7 + 2 + 5 + 8 + 16


def test_an_array_that_is_still_needed_is_not_written_over():
    def program(given):
        own = 2 * given

        def turn(carry):
            count, first, second, third, _ = carry
            return halved(count), first + 1, second + own, third + 1, first

        return own, lax.while_loop(lambda c: c[0] > 0, turn, (8, own, own, given, own))[1:]

    given = jnp.asarray(LONG)
    own, found = interpreter.call(program, given)
    np.testing.assert_array_equal([given, own], [LONG, 2 * LONG])
    np.testing.assert_array_equal(found, [2 * LONG + 4, 10 * LONG, LONG + 4, 2 * LONG + 3])


def test_the_host_may_write_to_what_it_gets_and_gives():
    buffer = np.empty_like(LONG)

    def doubled(x):
        x *= 2
        buffer[:] = x
        return buffer

    def program(x):
        x = x + 1
        once = pause(doubled, x, x)
        return x, once, pause(doubled, x, once)

    np.testing.assert_array_equal(interpreter.call(program, LONG), np.outer([1, 2, 4], LONG + 1))


def test_an_effect_is_kept_and_an_unused_pause_is_not():
    seen = []

    def program(n):
        def turn(n):
            jax.debug.callback(lambda n: seen.append(int(n)), n, ordered=True)
            pause(lambda n: 1 / 0, n, n)
            return halved(n)

        return lax.while_loop(lambda n: n > 0, turn, n)

    interpreter.call(program, np.int32(9))
    jax.effects_barrier()
    assert seen == [9, 4, 2, 1]
