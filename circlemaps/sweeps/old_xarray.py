"""For versions of xarray that write NetCDF 3 unless told otherwise: see `dataset.savable`."""

from typing import Any

import xarray


class Dataset(xarray.Dataset):  # type: ignore[no-untyped-call]
    """A dataset that is saved as NetCDF 4 by default."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **options: Any) -> Any:
        if len(args) < 3 and not {"engine", "format"} & options.keys():
            options["engine"] = "h5netcdf"
        return super().to_netcdf(*args, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return xarray.Dataset, (dict(self.data_vars), None, self.attrs)
