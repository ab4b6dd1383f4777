"""Tab completion of `cbwlc train`, for bash and zsh: eval "$(cbwlc train -sc install=bash)"."""

from cbwlc_torch.errors import CbwlcError

FLAGS = ("-sc", "--shell-completion")
# Hydra's own script would call `cbwlc` without `train`, and take a task file for an override.
SCRIPT = r"""_cbwlc() {
    local line=${COMP_LINE:0:COMP_POINT} word IFS=$'\n'
    word=${line##* }
    [[ $line == *" train "* ]] || return
    COMPREPLY=($(COMP_LINE="cbwlc $word" cbwlc train -sc query=bash 2>/dev/null))
    [[ $word == *=* && $COMP_WORDBREAKS == *=* ]] && COMPREPLY=("${COMPREPLY[@]#*=}")
}
complete -o nospace -o default -F _cbwlc cbwlc"""


def script_for(request: str) -> str:
    action, _, shell = request.partition("=")
    if action not in ("install", "uninstall") or shell not in ("bash", "zsh"):
        raise CbwlcError("-sc takes install=bash, install=zsh, or the same with uninstall.")
    start = "autoload -Uz bashcompinit && bashcompinit\n" * (shell == "zsh")
    return start + SCRIPT if action == "install" else "complete -r cbwlc"
