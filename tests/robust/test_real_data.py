import simsync_torch as ss
from simsync_torch.export.folder import TRAJECTORY
from simsync_torch.pipeline.evaluate import evaluate


def run(source, truth, out, **settings):
    result = ss.reconstruct(source, adjust=False, dense="none", **settings)
    assert result.solved.all()
    assert result.certificate.certified
    assert result._scene.false_edges.mean() < 0.01
    result.save(out)
    return evaluate(out, truth).scores[TRAJECTORY]


def test_sensor_depth_without_texture_gives_an_accurate_trajectory(data, tmp_path):
    source = data / "freiburg3_notexture"
    assert run(source, source / "groundtruth.txt", tmp_path / "out", frames=":24").ate < 0.02


def test_a_bal_problem_is_within_half_a_degree_of_its_cameras(data, tmp_path):
    source = data / "bal" / "problem-21-11315-pre.txt"
    assert run(source, source, tmp_path / "out").mean_rotation_error_deg < 0.5
