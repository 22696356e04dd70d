"""A tree like Linux's /sys/class/powercap."""

RANGE = 262_143_328_850


def zone(tree, folder, name, microjoules):
    (tree / folder).mkdir(parents=True, exist_ok=True)
    for file, value in {"name": name, "energy_uj": microjoules, "max_energy_range_uj": RANGE}.items():
        (tree / folder / file).write_text(f"{value}\n")


def two_sockets(tree, joules):
    """Each package has used `joules`, with half of that in its cores, and its memory a tenth more."""
    for socket in (0, 1):
        zone(tree, f"intel-rapl:{socket}", f"package-{socket}", joules * 10**6)
        zone(tree, f"intel-rapl:{socket}:0", "core", joules * 10**6 // 2)
        zone(tree, f"intel-rapl:{socket}:1", "dram", joules * 10**5)
