"""Results must save under the oldest xarray that we allow, which writes NetCDF 3 by default."""

import pickle

import pytest
import xarray

import circlemaps as cm


def assert_saves(dataset, path):
    dataset.to_netcdf(path)
    again = xarray.load_dataset(path)
    assert again.identical(dataset)
    return again


@pytest.mark.parametrize("seed", [None, 1, 2**31, 2**62, 2**64])
def test_a_seed_of_any_size_is_saved(seed, tmp_path):
    model = cm.Model("dV/dt = -V + a + sin(6*t)", params={"a": 2}, noise=0.1)
    found = cm.noisy_atlas(model, {"a": [1.5, 2]}, 20, seed=seed)
    recorded = int(assert_saves(found, tmp_path / "x.nc").attrs["seed"])
    assert seed in (None, recorded)
    assert cm.noisy_atlas(model, {"a": [1.5, 2]}, 20, seed=recorded).identical(found)


@pytest.mark.parametrize("store", [None, "store"])
def test_a_greek_name_is_saved(store, tmp_path):
    phi = cm.circle_map("x + ω", {"ω": 0})
    found = cm.atlas(phi, {"ω": [0.25, 0.5]}, store=store and tmp_path / store)
    assert assert_saves(found, tmp_path / "x.nc").rotation.sel(ω=0.25) == pytest.approx(0.25)
    assert_saves(found.isel(ω=[1]), tmp_path / "part.nc")
    assert pickle.loads(pickle.dumps(found)).identical(found)
