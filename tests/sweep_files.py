"""Small ODIM, CfRadial, GAMIC and Rainbow files, and comparing two files item by item."""

import zlib

import h5py
import netCDF4
import numpy as np

from bayesrv.fields import field_attrs
from bayesrv.io.results import build_tree
from bayesrv.io.sweeps.opening import open_sweeps
from bayesrv.io.sweeps.volume import field_names, site_of, sweeps_of

NOON = 1_714_564_800.0
"""2024-05-01 12:00 UTC."""


def codes(n_rays, n_gates):
    """Bytes that differ from gate to gate, with 0 and 255 among them."""
    return (np.arange(n_rays * n_gates).reshape(n_rays, n_gates) * 15 % 256).astype("u1")


def odim_items(n_rays=40, n_gates=6, n_sweeps=1):
    """Paths of arrays and of groups with their attributes, for `write_hdf`."""
    items = {
        "/": {"Conventions": "ODIM_H5/V2_2"},
        "what": {"object": "PVOL", "version": "H5rad 2.2", "date": "20240501", "time": "120000"}
        | {"source": "NOD:xxabc,PLC:Åby"},
        "where": {"lat": 50.0, "lon": 8.0, "height": 10.0},
        "how": {"NI": 12.0, "wavelength": 5.3, "beamwidth": 0.9, "software": "ANY"},
    }
    for n in range(1, n_sweeps + 1):
        times = {"startdate": "20240501", "starttime": f"120{n}00", "enddate": "20240501"}
        items[f"dataset{n}/what"] = {"product": "SCAN", "endtime": f"120{n}20"} | times
        items[f"dataset{n}/where"] = {"elangle": 0.5 * n, "nrays": n_rays, "nbins": n_gates}
        items[f"dataset{n}/where"] |= {"rscale": 500.0, "rstart": 0.0, "a1gate": 0}
        for index, (name, gain, offset) in enumerate(
            [("DBZH", 0.5, -32), ("VRADH", 0.09, -11.5)], 1
        ):
            coding = {"gain": gain, "offset": offset, "nodata": 255.0, "undetect": 0.0}
            items[f"dataset{n}/data{index}/what"] = {"quantity": name} | coding
            items[f"dataset{n}/data{index}/data"] = codes(n_rays, n_gates)
    return items


def write_hdf(path, items, *changes):
    """`changes` replace arrays, and add attributes to groups; None removes either."""
    items = dict(items)
    for name, item in (pair for change in changes for pair in change.items()):
        items[name] = items.get(name, {}) | item if isinstance(item, dict) else item
    with h5py.File(path, "w") as file:
        for name in (name for name, item in items.items() if isinstance(item, np.ndarray)):
            file[name] = items[name]
        for name, attrs in items.items():
            for key, value in attrs.items() if isinstance(attrs, dict) else ():
                node = file[name] if name in file else file.create_group(name)
                if value is not None:
                    node.attrs[key] = np.bytes_(value.encode()) if type(value) is str else value
    return path


def cfradial_items(n_rays=24, n_gates=6):
    """Two sweeps, with a ray between them. Each variable is (dimensions, values, attributes)."""
    total = 2 * n_rays + 1
    ray, sweep, field = ("time",), ("sweep",), ("time", "range")
    packing = {"scale_factor": np.float32(0.09), "add_offset": np.float32(-11.5)}
    packing |= {"_FillValue": np.int16(0), "units": "m/s"}
    calibration = {"meta_group": "radar_calibration"}
    modes = np.array([b"azimuth_surveillance"] * 2, "S32").view("S1").reshape(2, 32)
    return {
        "time": (ray, np.arange(total) / 2, {"units": "seconds since 2024-05-01T12:00:00Z"}),
        "range": (("range",), 250 + 500 * np.arange(n_gates, dtype="f4"), {"units": "meters"}),
        "azimuth": (ray, np.arange(total, dtype="f4") * 360 / n_rays % 360, {}),
        "elevation": (ray, np.repeat(np.float32([0.5, 1, 1.5]), [n_rays, 1, n_rays]), {}),
        "antenna_transition": (ray, (np.arange(total) == n_rays).astype("i1"), {}),
        "latitude": ((), 50.0, {}),
        "longitude": ((), 8.0, {}),
        "altitude": ((), 10.0, {}),
        "sweep_number": (sweep, np.int32([0, 1]), {}),
        "sweep_mode": (("sweep", "string_length"), modes, {}),
        "fixed_angle": (sweep, np.float32([0.5, 1.5]), {}),
        "sweep_start_ray_index": (sweep, np.int32([0, n_rays + 1]), {}),
        "sweep_end_ray_index": (sweep, np.int32([n_rays - 1, total - 1]), {}),
        "nyquist_velocity": (ray, np.full(total, 12, "f4"), {"units": "m/s"}),
        "pulse_width": (ray, np.full(total, 8e-7, "f4"), {"units": "seconds"}),
        "radar_beam_width_h": ((), np.float32(0.9), {"units": "degrees"}),
        "r_calib_index": (ray, np.repeat(np.int32([0, 1]), [n_rays, n_rays + 1]), calibration),
        "r_calib_radar_constant_h": (("r_calib",), np.float32([71, 68]), calibration),
        "velocity": (field, codes(total, n_gates).astype("i2"), packing),
    }


def write_netcdf(path, items, *changes, model="NETCDF4", **attrs):
    """`changes` replace variables, and None removes one. A name with a slash makes a group."""
    for change in changes:
        items = items | change
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.setncatts({"Conventions": "CF/Radial", "version": "1.4", "title": "Météo"} | attrs)
        for name, (dims, values, own) in ((k, x) for k, x in items.items() if x is not None):
            group = file.createGroup(name.rpartition("/")[0]) if "/" in name else file
            values, own = np.asarray(values), dict(own)
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in group.dimensions:
                    group.createDimension(dim, size)
            fill = own.pop("_FillValue", None)
            variable = group.createVariable(
                name.split("/")[-1], values.dtype, dims, fill_value=fill
            )
            variable.set_auto_maskandscale(False)
            variable.setncatts(own)
            variable[...] = values
    return path


def ragged(items):
    """The changes that store the second sweep of `cfradial_items` two gates short."""
    _, values, attrs = items["velocity"]
    counts = np.where(np.arange(len(values)) < len(values) // 2, 0, -2) + values.shape[1]
    points = np.concatenate([row[:count] for row, count in zip(values, counts, strict=True)])
    return {
        "velocity": (("n_points",), points, attrs),
        "ray_n_gates": (("time",), counts.astype("i4"), {}),
        "ray_start_index": (("time",), (np.cumsum(counts) - counts).astype("i4"), {}),
    }


def gamic_items(start, stop, n_gates=6):
    """One scan whose rays run from the azimuths `start` to `stop`."""
    angles = [f"{name}_{end}" for name in ("azimuth", "elevation") for end in ("start", "stop")]
    rays = np.zeros(len(start), [*((name, "f8") for name in angles), ("timestamp", "i8")])
    rays["azimuth_start"], rays["azimuth_stop"] = start, stop
    rays["elevation_start"] = rays["elevation_stop"] = 1.5
    rays["timestamp"] = 1e6 * NOON + 50_000 * np.arange(len(start))
    return {
        "where": {"lat": 50.0, "lon": 8.0, "height": 10.0},
        "scan0/how": {"elevation": 1.5, "range_step": 50.0, "range_samples": 2, "PRF": 950},
        "scan0/ray_header": rays,
        "scan0/moment_0": codes(len(start), n_gates),
    }, {"scan0/moment_0": {"moment": "Vh", "dyn_range_min": -12.7, "dyn_range_max": 12.7}}


def write_gamic(path, start, stop, *changes):
    items, moments = gamic_items(start, stop)
    write_hdf(path, items, *changes)
    with h5py.File(path, "a") as file:
        for name, attrs in moments.items():
            file[name].attrs.update(attrs)
    return path


def write_rainbow(path, start, stop, kind="vol", **header):
    """One slice of six gates, whose rays run from the angles `start` to `stop`."""
    header = {"posangle": 1.5, "rangestep": 0.05, "anglestep": 1, "antspeed": 12} | header
    n = len(start)
    xml = (
        f'<volume version="5.53.10" type="{kind}" datetime="2024-05-01T12:00:00">\n<scan>'
        f'<pargroup><highprf>1200</highprf></pargroup><slice refid="0">'
        + "".join(f"<{key}>{value}</{key}>" for key, value in header.items())
        + '<slicedata time="12:00:00" date="2024-05-01">'
        f'<rayinfo blobid="0" depth="16" refid="startangle" rays="{n}"/>'
        f'<rayinfo blobid="1" depth="16" refid="stopangle" rays="{n}"/>'
        f'<rawdata bins="6" blobid="2" depth="8" rays="{n}" min="-12.7" max="12.7" type="V"/>'
        "</slicedata></slice></scan><sensorinfo><lon>8</lon><lat>50</lat><alt>10</alt>"
        "</sensorinfo>\n</volume>\n<!-- END XML -->\n"
    ).encode()
    edges = [
        (np.round(angles % 360 / 360 * 2**16) % 2**16).astype(">u2") for angles in (start, stop)
    ]
    for index, array in enumerate((*edges, codes(n, 6))):
        blob = array.nbytes.to_bytes(4, "big") + zlib.compress(array.tobytes())
        xml += f'<BLOB blobid="{index}" size="{len(blob)}" compression="qt">\n'.encode()
        xml += blob + b"\n</BLOB>\n"
    path.write_bytes(xml)
    return path


def with_our_fields(source):
    """What `dealias` does to a volume, without the unfolding: the velocity plus 24 m/s."""
    volume = open_sweeps(source)
    sweeps = []
    for sweep in sweeps_of(volume):
        if "VRADDH" in sweep and "VRADDH_PROB" not in sweep:
            sweep = sweep.rename_vars(VRADDH="VRADDH_INPUT")
        names = [name for name in field_names(sweep) if "vel" in name.lower() or "VRAD" in name]
        field = sweep[(names or field_names(sweep))[0]]
        doubt = np.linspace(0, 0.1, field.shape[1], dtype="f4") + 0 * field.values
        fields = {"VRADDH": field.values + 24, "VRADDH_PROB": 1 - doubt}
        sweeps.append(sweep.assign({k: (field.dims, x, field_attrs(k)) for k, x in fields.items()}))
    site = dict(zip(("latitude", "longitude", "altitude"), site_of(volume), strict=True))
    return build_tree(sweeps, attrs=volume.attrs, source=volume.encoding.get("source"), **site)


def _exactly(value):
    value = np.asarray(value)
    return (
        str(value.dtype),
        value.shape,
        value.tolist() if value.dtype == object else value.tobytes(),
    )


def items_of(path):
    """Every group, attribute, dimension and array of a file, each with its type and its bytes."""
    found = {}

    def from_hdf(name, node):
        found[name] = _exactly(node[...]) if isinstance(node, h5py.Dataset) else "group"
        found.update({f"{name}@{key}": _exactly(value) for key, value in node.attrs.items()})

    def from_netcdf(name, node):
        found.update({f"{name}@{key}": _exactly(node.getncattr(key)) for key in node.ncattrs()})
        if isinstance(node, netCDF4.Variable):
            node.set_auto_maskandscale(False)
            node.set_auto_chartostring(False)
            found[name] = node.dimensions, _exactly(node[...])
            return
        found.update({f"{name}:{key}": len(size) for key, size in node.dimensions.items()})
        for key, child in (node.variables | node.groups).items():
            from_netcdf(f"{name}/{key}".lstrip("/"), child)

    if str(path).endswith(".h5"):
        with h5py.File(path) as file:
            from_hdf("", file)
            file.visititems(from_hdf)
    else:
        with netCDF4.Dataset(path) as file:
            from_netcdf("", file)
    return found


def altered(before, after):
    """The items of the file `before` that `after` lacks or holds otherwise."""
    found = items_of(after)
    return sorted(name for name, item in items_of(before).items() if found.get(name) != item)


def open_with_xradar(path, **options):
    """xradar's tree of an ODIM or CfRadial 1 file.

    `open_datatree` replaces xradar's opener for each format, but version 0.12 does not have it yet.
    """
    import xradar

    engine = "odim" if str(path).endswith(".h5") else "cfradial1"
    if hasattr(xradar, "open_datatree"):
        return xradar.open_datatree(str(path), engine=engine, **options)
    return getattr(xradar.io, f"open_{engine}_datatree")(str(path), **options)
