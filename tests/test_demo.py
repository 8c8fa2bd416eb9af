import numpy as np
import pytest

from lmjax import demo


def test_the_phantom_and_a_saved_scan(tmp_path, capsys):
    scan = demo.phantom()
    np.savez(tmp_path / "scan.npz", x=scan.echo_times, y=scan.signal, mask=scan.mask)
    for arguments in ([], [str(tmp_path / "scan.npz")]):
        demo.main([*arguments, "--output", str(tmp_path / "map.png")])
        report = capsys.readouterr().out
        median = next(row.split()[2] for row in report.splitlines() if row.startswith("t2"))
        assert "(100.00%)" in report and "fits/s" in report and abs(float(median) - 75) < 1
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_a_wrong_file_is_explained(tmp_path, capsys):
    np.savez(tmp_path / "scan.npz", x=np.ones(3))
    with pytest.raises(SystemExit):
        demo.main([str(tmp_path / "scan.npz")])
    assert "has no ['y', 'mask']" in capsys.readouterr().err
