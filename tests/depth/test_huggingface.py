import copy
import json
import pickle
import shutil

import pytest
import torch
import transformers as hf
from safetensors.torch import load_file, save_file

from simsync_torch.depth import hub
from simsync_torch.depth.checkpoint import KEY, pack, save_depth
from simsync_torch.depth.huggingface import HuggingFaceDepth
from simsync_torch.depth.load import load_depth
from simsync_torch.errors import SimSyncError
from simsync_torch.synthetic.room import render_room
from support.depth_models import depth_anything, midas, padded_dpt, zoedepth

MODELS = {
    "anything": (depth_anything, "inverse"),
    "anything-metric": (
        lambda: depth_anything(depth_estimation_type="metric", max_depth=20),
        "metric",
    ),
    "midas": (midas, "inverse"),
    "padded-dpt": (padded_dpt, "metric"),
    "zoedepth": (lambda: zoedepth("nyu"), "metric"),
    "zoedepth-two-heads": (lambda: zoedepth("nyu", "kitti"), "metric"),
}


def save(folder, model, processor):
    # As transformers initialises them, these heads give a constant or lie below their last ReLU.
    for name, parameter in model.named_parameters():
        if parameter.ndim == 4 and not name.startswith("backbone"):
            torch.nn.init.kaiming_normal_(parameter, nonlinearity="linear")
        elif name in ("head.conv3.bias", "head.head.4.bias"):
            parameter.data += 1
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    return model.eval(), processor


@pytest.fixture(scope="module")
def images():
    return render_room(2, size=(75, 101)).images


@pytest.fixture(scope="module", params=MODELS)
def saved(request, tmp_path_factory):
    build, kind = MODELS[request.param]
    folder = tmp_path_factory.mktemp(request.param)
    torch.manual_seed(0)
    return folder, *save(folder, *build()), kind


@pytest.fixture(scope="module")
def anything(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    save(folder, *depth_anything())
    return folder


@pytest.mark.parametrize("crop", [(75, 101), (75, 40), (33, 47)])
def test_preprocessing_is_that_of_transformers(saved, images, crop):
    folder, _, processor, _ = saved
    images = images[..., : crop[0], : crop[1]]
    expected = processor(images, return_tensors="pt").pixel_values
    prepared = HuggingFaceDepth(folder).preprocessing.prepare(images / 255)
    # transformers rounds to 8 bits after each pass of a resize.
    torch.testing.assert_close(prepared, expected, atol=0.04, rtol=0)
    assert (prepared - expected).abs().mean() < 0.006


@torch.no_grad()
def test_depth_is_that_of_transformers(saved, images):
    folder, model, processor, kind = saved
    network = HuggingFaceDepth(folder)
    output = model(network.preprocessing.prepare(images[:1] / 255))
    if isinstance(processor, hf.ZoeDepthImageProcessor):
        (result,) = processor.post_process_depth_estimation(output, source_sizes=[(75, 101)])
        expected = result["predicted_depth"]
    elif processor.do_pad:
        (result,) = processor.post_process_depth_estimation(output, target_sizes=[(84, 112)])
        expected = result["predicted_depth"][4:79, 5:106]
    else:
        expected = output.predicted_depth[0]
    assert network.depth_kind == kind
    assert expected.std() > 1e-4 * expected.mean() > 0
    torch.testing.assert_close(network(images / 255)[0], expected, rtol=1e-4, atol=1e-5)


def test_gradients_reach_the_images_and_the_encoder(saved, images):
    network, pixels = HuggingFaceDepth(saved[0]), (images / 255).requires_grad_()
    network(pixels).mean().backward()
    for gradient in (pixels.grad, next(network.encoder.parameters()).grad):
        assert gradient.isfinite().all()
        assert gradient.abs().sum() > 0


@torch.no_grad()
def test_a_description_and_weights_rebuild_the_network(saved, images):
    network = HuggingFaceDepth(saved[0])
    expected = network(images / 255)
    description = json.dumps(network.describe())
    assert str(saved[0]) not in description
    rebuilt = HuggingFaceDepth.from_description(json.loads(description))
    rebuilt.load_state_dict(network.state_dict())
    for twin in (rebuilt, copy.deepcopy(network), pickle.loads(pickle.dumps(network))):
        assert twin.depth_kind == network.depth_kind
        torch.testing.assert_close(twin(images / 255), expected)


def test_a_confidence_head_leaves_the_depth_alone_learns_and_is_stored(saved, images, tmp_path):
    network = load_depth(f"hf:{saved[0]}", confidence=True)
    out = network(images / 255)
    torch.testing.assert_close(out["depth"], HuggingFaceDepth(saved[0])(images / 255))
    assert out["confidence"].shape == out["depth"].shape
    assert (out["confidence"] > 0).all()
    out["confidence"].mean().backward()
    assert all(weight.grad.any() for weight in network.confidence_head.parameters())
    save_depth(network, tmp_path / "depth.ckpt")
    torch.testing.assert_close(load_depth(tmp_path / "depth.ckpt")(images / 255), out)


def test_a_checkpoint_names_the_weights_as_save_pretrained_does(saved, tmp_path):
    published = load_file(saved[0] / hub.WEIGHTS)
    stored = pack(HuggingFaceDepth(saved[0]))["weights"]
    torch.testing.assert_close(stored, {f"model.{name}": w for name, w in published.items()})


def test_version_1_with_todays_names_still_opens(anything, images, tmp_path):
    network = HuggingFaceDepth(anything)
    packed = pack(network) | {"format_version": 1, "weights": dict(network.state_dict())}
    del packed["description"]["confidence"]
    torch.save({KEY: packed}, tmp_path / "depth.ckpt")
    torch.testing.assert_close(
        load_depth(tmp_path / "depth.ckpt")(images / 255), network(images / 255)
    )


@pytest.mark.parametrize("family", ["hf", "timm"])
def test_lora_trains_only_adapters_and_is_merged_when_saved(family, anything, images, tmp_path):
    spec = f"hf:{anything}" if family == "hf" else "timm:test_vit"
    network = load_depth(spec, pretrained=family == "hf", lora_rank=2)
    trained = {n: w for n, w in network.encoder.named_parameters() if w.requires_grad}
    assert all(".lora_" in name for name in trained)
    before = network(images / 255)
    before.std().backward()
    for weight in trained.values():
        weight.data -= 0.1 * weight.grad.sign()
    after = network(images / 255)
    assert not torch.allclose(after, before, rtol=1e-3)
    save_depth(network, tmp_path / "depth.ckpt")
    torch.testing.assert_close(load_depth(tmp_path / "depth.ckpt")(images / 255), after)


def test_cutting_off_the_border_has_a_deterministic_backward_pass(tmp_path, images):
    save(tmp_path, *zoedepth("nyu"))
    network = load_depth(f"hf:{tmp_path}", confidence=True)
    network.encoder.requires_grad_(False)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as trace:
        sum(maps.mean() for maps in network(images / 255).values()).backward()
    operators = {event.key for event in trace.key_averages()}
    assert "aten::convolution_backward" in operators
    assert "aten::upsample_bicubic2d_backward" not in operators


def test_the_real_dinov2_backbone_loads_and_learns(tmp_path, images):
    name = "facebook/dinov2-small"
    try:
        folder = hub.model_folder(name)
    except SimSyncError:
        pytest.skip(f"{name} is not cached and cannot be downloaded")
    backbone = hf.Dinov2Backbone.from_pretrained(
        folder, out_indices=[3, 6, 9, 12], reshape_hidden_states=False
    )
    model, processor = depth_anything(backbone.config)
    model.backbone.load_state_dict(backbone.state_dict())
    save(tmp_path, model, processor)

    network = HuggingFaceDepth(tmp_path)
    depth = network(images / 255)
    depth.mean().backward()
    token = network.encoder.embeddings.cls_token
    assert depth.shape == (2, 70, 98)
    assert torch.equal(token, load_file(folder / hub.WEIGHTS)["embeddings.cls_token"])
    assert token.grad.abs().sum() > 0


def pickle_the_weights(folder):
    torch.save(load_file(folder / hub.WEIGHTS), folder / "pytorch_model.bin")
    (folder / hub.WEIGHTS).unlink()


def drop_the_head(folder):
    weights = load_file(folder / hub.WEIGHTS)
    kept = {key: value.clone() for key, value in weights.items() if not key.startswith("head")}
    save_file(kept, folder / hub.WEIGHTS)


def ask_for_remote_code(folder):
    config = {"model_type": "custom", "auto_map": {"AutoConfig": "custom.Config"}}
    (folder / hub.CONFIG).write_text(json.dumps(config))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (pickle_the_weights, "no model.safetensors"),
        (drop_the_head, "lack 6 tensors"),
        (ask_for_remote_code, "'custom' model"),
        (lambda folder: (folder / hub.PREPROCESSOR).unlink(), "no preprocessor_config.json"),
        (lambda folder: (folder / hub.WEIGHTS).write_bytes(b"cut short"), "damaged"),
        (lambda folder: (folder / hub.CONFIG).write_text("{"), "damaged"),
    ],
)
def test_an_unusable_folder_is_refused_by_name(anything, tmp_path, damage, message):
    folder = shutil.copytree(anything, tmp_path / "broken")
    damage(folder)
    with pytest.raises(SimSyncError, match=f"(?s)broken.*{message}"):
        HuggingFaceDepth(folder)
