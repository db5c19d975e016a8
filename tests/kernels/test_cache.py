"""A damaged file in Numba's cache is compiled again."""

import numba
import pytest

from scpf_torch.kernels.compiled.jit import kernel


def double(x):
    return 2 * x


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
@pytest.mark.parametrize("share", [0, 0.5], ids=["empty", "cut"])
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_file_is_compiled_again_and_mended(pattern, share, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "", raising=False)

    def loaded_from_the_cache():
        monkeypatch.setattr(double, "__qualname__", "double")  # `kernel` adds a checksum to it
        compiled = kernel(double)
        assert compiled(3) == 6
        return bool(compiled.stats.cache_hits)

    assert not loaded_from_the_cache()
    [file] = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    assert [loaded_from_the_cache(), loaded_from_the_cache()] == [False, True]
