"""`wepa serve` and `wepa detector`."""

import argparse
import os
from pathlib import Path

from wepa_kernels import usable_cores
from wepa_serve import settings
from wepa_serve.cli.terminal import Commands, add_key_file, key_file
from wepa_vllm import keyfile
from wepa_vllm.engine import environment, launch


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add_key_file(parser)
    parser.add_argument(
        "--verdict-only", action="store_true", help="answer detections without scores or spans"
    )


def add_commands(commands: Commands) -> None:
    serve = commands.add_parser(
        "serve",
        help="run vLLM with the watermark and the detection API",
        usage="wepa serve MODEL --key-file FILE [options] [any flag of vllm serve]",
        description="Everything that is not listed here goes to `vllm serve`.",
        allow_abbrev=False,
    )
    _add_shared(serve)
    serve.add_argument(
        "--enforce-watermark", action="store_true", help="refuse requests that opt out, with a 400"
    )
    serve.add_argument(
        "--canary-interval",
        metavar="SECONDS",
        help="between self-checks (default: 300; 0 for none)",
    )
    serve.set_defaults(run=_serve)

    detector = commands.add_parser(
        "detector", help="run the detection API with no model", allow_abbrev=False
    )
    _add_shared(detector)
    detector.add_argument("--tokenizer", metavar="MODEL", required=True, help="folder or hub name")
    detector.add_argument("--host", default="127.0.0.1", help="default: %(default)s")
    detector.add_argument("--port", type=int, default=8000, help="default: %(default)s")
    detector.add_argument(
        "--api-key-file",
        metavar="FILE",
        help=f"holds the bearer token that clients must send (default: ${settings.API_KEY})",
    )
    detector.set_defaults(run=_detector)


def _settings(args: argparse.Namespace) -> settings.ServiceSettings:
    if args.verdict_only:
        os.environ[settings.VERDICT_ONLY] = "1"
    return settings.ServiceSettings.from_environment(default_threads=usable_cores())


def _serve(args: argparse.Namespace) -> None:
    os.environ[environment.KEY_FILE] = os.path.abspath(key_file(args))
    os.environ["VLLM_PLUGINS"] = ",".join(launch.plugin_names())
    if args.enforce_watermark:
        os.environ[environment.ENFORCE] = "1"
    if args.canary_interval is not None:
        os.environ[settings.CANARY_INTERVAL] = args.canary_interval
    # Find mistakes now, not after the model has loaded.
    environment.keys()
    _settings(args)
    launch.run_vllm(["serve", *args.rest])


def _detector(args: argparse.Namespace) -> None:
    import uvicorn

    from wepa_serve.standalone import create_app

    api_key = os.environ.get(settings.API_KEY)
    if args.api_key_file is not None:
        api_key = Path(args.api_key_file).read_text(encoding="utf-8-sig", errors="replace").strip()
    if api_key == "":
        raise ValueError("the API key is empty, which would leave the detector open")
    if not 0 <= args.port < 2**16:
        raise ValueError("--port must be from 0 to 65535")
    app = create_app(keyfile.load(key_file(args)), args.tokenizer, _settings(args), api_key)
    uvicorn.run(app, host=args.host, port=args.port)
