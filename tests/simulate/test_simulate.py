import numpy as np
import pytest

from samples import assert_close
from sfgdpc_sparse.simulate import _sfarma, _transfer, local_transfer, sfarma, transfer_loadings


@pytest.mark.parametrize("generate", [sfarma, local_transfer])
def test_a_seed_fixes_the_field(generate):
    first, again, other = (generate((6, 7), 4, random_state=seed) for seed in (1, 1, 2))
    assert first.shape == (6, 7, 4)
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_transfer_follows_the_supplement():
    latent = _transfer.latent_field((6, 7), False, np.random.default_rng(3))
    offsets, t = [(a, b) for b in range(-2, 3) for a in range(-2, 3)], np.arange(15) / 14
    profiles = np.array(
        [
            np.exp(-0.2 * (a * a + b * b))
            * (
                np.sin((r + 1) * np.pi * t / 2) * np.exp(-0.8 * t)
                + 0.4 * np.cos((r + 2) * np.pi * t / 3) * np.exp(-0.5 * t)
                + 0.25 * a * np.sin(2 * np.pi * t)
                + 0.25 * b * np.cos(2 * np.pi * t)
            )
            for r, (a, b) in enumerate(offsets, 1)
        ]
    )
    profiles *= np.sqrt(15) / np.linalg.norm(profiles)
    windows = [
        [latent[np.clip(u + a, 0, 5), np.clip(v + b, 0, 6)] for a, b in offsets]
        for u, v in np.ndindex(6, 7)
    ]
    assert_close(
        local_transfer((6, 7), noise=0, random_state=3).reshape(42, 15), windows @ profiles
    )
    assert_close(transfer_loadings()[0], profiles[12])


def test_noise_is_a_share_of_each_coefficients_signal():
    signal, noisy = (
        local_transfer((200, 200), noise=n, stationary=True, random_state=0) for n in (0, 0.3)
    )
    assert (noisy - signal).std(axis=(0, 1)) == pytest.approx(
        0.3 * signal.std(axis=(0, 1)), rel=0.02
    )


def test_the_nonstationary_covariance():
    # Rows 0 and 3 of four have the ranges 1 and 4.
    expected = 2 * 4 / 17 * np.exp(-np.sqrt(2) * np.hypot(3, 1) / np.sqrt(17))
    assert _transfer.covariance((4, 2), stationary=False)[0, 7] == pytest.approx(expected)


def test_circulant_embedding_has_the_exponential_covariance():
    values = _transfer.embedded_field((1000, 1000), np.random.default_rng(0))
    for down, across in [(0, 0), (1, 0), (0, 3), (2, 2)]:
        product = values[down:, across:] * values[: 1000 - down, : 1000 - across]
        assert product.mean() == pytest.approx(np.exp(-np.hypot(down, across) / 2.5), abs=0.02)


def test_sfarma_satisfies_its_equation():
    rng = np.random.default_rng(0)
    (a10, a01), (b10, b01, b11) = operators = _sfarma.random_operators(4, rng)
    e = rng.normal(size=(5, 8, 4))
    x = _sfarma.run_recursion(e, *operators)
    for s, t in np.argwhere(np.ones((4, 7))) + 1:
        moving = e[s, t] + b10 @ e[s - 1, t] + b01 @ e[s, t - 1] + b11 @ e[s - 1, t - 1]
        assert_close(x[s, t], a10 @ x[s - 1, t] + a01 @ x[s, t - 1] + moving)
    assert np.linalg.norm(b11) == pytest.approx(0.5)
    assert max(np.linalg.norm(p @ q) for p in (a10, a01) for q in (a10, a01)) == pytest.approx(0.2)


def test_t5_innovations_have_five_thirds_the_variance():
    heavy, plain = (
        sfarma((200, 200), innovations=kind, random_state=0) for kind in ("t5", "gaussian")
    )
    assert heavy.var() / plain.var() == pytest.approx(5 / 3, rel=0.05)
