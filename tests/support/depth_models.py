"""Small models of transformers' depth architectures, each with its image processor."""

import transformers as hf

VIT = {"hidden_size": 16, "num_hidden_layers": 4, "num_attention_heads": 2, "intermediate_size": 16}
TOKENS = {"out_indices": [1, 2, 3, 4], "reshape_hidden_states": False}
NECK = {"neck_hidden_sizes": [8, 8, 8, 8], "fusion_hidden_size": 8, "initializer_range": 0.1}


def depth_anything(backbone=None, **options):
    backbone = backbone or hf.Dinov2Config(**VIT, **TOKENS, image_size=70, patch_size=14)
    config = hf.DepthAnythingConfig(
        backbone_config=backbone, reassemble_hidden_size=backbone.hidden_size, **NECK, **options
    )
    return hf.DepthAnythingForDepthEstimation(config), hf.DPTImageProcessor(
        size={"height": 70, "width": 70},
        keep_aspect_ratio=True,
        ensure_multiple_of=14,
        image_mean=[0.485, 0.456, 0.406],
        image_std=[0.229, 0.224, 0.225],
    )


def midas():
    config = hf.DPTConfig(**VIT, **NECK, image_size=64, backbone_out_indices=[0, 1, 2, 3])
    return hf.DPTForDepthEstimation(config), hf.DPTImageProcessor(size=64, resample=2)


def padded_dpt():
    backbone = hf.Dinov2Config(**VIT, **TOKENS, image_size=70, patch_size=14)
    # The projection has 256 channels whatever the config says.
    neck = NECK | {"fusion_hidden_size": 256, "reassemble_factors": [1, 0.5, 0.5, 0.5]}
    config = hf.DPTConfig(backbone_config=backbone, add_projection=True, **neck)
    return hf.DPTForDepthEstimation(config), hf.DPTImageProcessor(
        do_resize=False,
        do_rescale=False,
        do_pad=True,
        size_divisor=14,
        image_mean=[123.675, 116.28, 103.53],
        image_std=[58.395, 57.12, 57.375],
    )


def zoedepth(*domains):
    config = hf.ZoeDepthConfig(
        backbone_config=hf.BeitConfig(
            **VIT, **TOKENS, image_size=64, use_relative_position_bias=True
        ),
        bottleneck_features=8,
        bin_embedding_dim=8,
        num_relative_features=32,
        bin_configurations=[
            {"name": name, "n_bins": 8, "min_depth": 0.001, "max_depth": 10.0} for name in domains
        ],
        num_patch_transformer_layers=4,
        patch_transformer_hidden_size=128,
        patch_transformer_intermediate_size=8,
        patch_transformer_num_attention_heads=2,
        **NECK,
    )
    processor = hf.ZoeDepthImageProcessor(size={"height": 64, "width": 96}, ensure_multiple_of=32)
    return hf.ZoeDepthForDepthEstimation(config), processor


def save(parts, folder):
    """Save a model and its processor, and return the name by which they load."""
    for part in parts:
        part.save_pretrained(folder)
    return f"hf:{folder}"
