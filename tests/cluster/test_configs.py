from pathlib import Path

import pytest
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config

FOLDER = Path(__file__).parents[2] / "cluster"


@pytest.mark.parametrize("name", ["config.yaml", "aws.yaml"])
def test_config_passes_rays_validation_and_stays_closed(name):
    config = prepare_config(yaml.safe_load((FOLDER / name).read_text()))
    validate_config(config)
    assert config["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]
    with pytest.raises(Exception, match="token"):
        validate_config(config | {"auth_mode": "open"})
