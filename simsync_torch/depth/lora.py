"""Low-rank adaptation (LoRA) of an encoder, through peft."""

from torch import Tensor, nn

from simsync_torch.errors import SimSyncError, check_count


def add_lora(network: nn.Module, rank: int) -> None:
    """Freeze `network.encoder`, and give each of its linear layers an adapter that trains."""
    check_count("lora_rank", rank, 1)
    encoder = getattr(network, "encoder", nn.Identity())
    linear = [name for name, module in encoder.named_modules() if isinstance(module, nn.Linear)]
    if not linear:
        raise SimSyncError(
            "`lora_rank` adapts the linear layers of the network's `encoder`, and there are none. "
            "Use it with an hf: network or a transformer, or leave it out."
        )
    from peft import LoraConfig, inject_adapter_in_model

    inject_adapter_in_model(LoraConfig(r=rank, lora_alpha=rank, target_modules=linear), encoder)
    encoder.train(encoder.training)  # New modules start in training mode.


def merged_weights(network: nn.Module) -> dict[str, Tensor]:
    """The state dict of the same network without adapters, which computes the same."""
    weights = {
        name.replace(".base_layer.", "."): weight
        for name, weight in network.state_dict().items()
        if ".lora_" not in name
    }
    for name, module in network.named_modules():
        if hasattr(module, "lora_A"):
            change = module.get_delta_weight("default").detach()
            weights[f"{name}.weight"] = weights[f"{name}.weight"] + change
    return weights
