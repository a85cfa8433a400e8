import pytest

from jaxscout.__main__ import main


@pytest.mark.quick
def test_the_summary_stands_beside_the_truth(tmp_path, capsys):
    main(["banana", "--plot", str(tmp_path / "banana.png")])
    header, _, second, last = capsys.readouterr().out.splitlines()[1:]
    mean, true_mean, _, _, error = map(float, second.split()[1:6])
    assert "true mean" in header and true_mean == -8 and abs(mean + 8) < 5 * error < 2
    assert last.startswith("modes: 1;")
    assert (tmp_path / "banana.png").read_bytes().startswith(b"\x89PNG")


def test_another_method_can_be_chosen(capsys):
    main(["banana", "--method", "rwm"])
    assert "by rwm" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["apple"], "banana"), (["banana", "--plot", "no/such.png"], "folder that exists")],
)
def test_bad_arguments_end_with_advice(arguments, words, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert words in capsys.readouterr().err
