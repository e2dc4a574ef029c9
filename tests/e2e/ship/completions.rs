use std::process::Command;

use crate::support::{Run, program, tallylog};

/// Calls the function that the script registers, as bash does on a tab.
const TAB: &str = r#"
source "$1"; shift
COMP_WORDS=(tallylog "$@"); COMP_CWORD=$#
[[ $(complete -p tallylog) =~ -F\ ([^ ]+) ]] || exit 1
"${BASH_REMATCH[1]}" tallylog "${COMP_WORDS[COMP_CWORD]}" "${COMP_WORDS[COMP_CWORD - 1]}"
echo "${COMPREPLY[*]}"
"#;

#[test]
fn bash_completes_commands_flags_and_values() {
    let Some(bash) = program("bash") else { return };
    let script = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&script, tallylog(["completions", "bash"]).run().ok().stdout).unwrap();
    for (typed, expected) in [
        ("ver", "verify"),
        ("serve --priv", "--private"),
        ("issuer tok", "token"),
        ("trust fetch --for", "--force"),
        ("completions z", "zsh"),
        ("nonsense", ""),
    ] {
        let mut tab = Command::new(&bash);
        tab.args(["--norc", "-c", TAB, "bash"]).arg(script.path()).args(typed.split(' '));
        assert_eq!(tab.run().ok().stdout.trim(), expected, "{typed}");
    }
}

#[test]
fn the_other_shells_get_a_script_and_an_unknown_one_is_refused() {
    for shell in ["zsh", "fish", "elvish", "powershell"] {
        tallylog(["completions", shell]).run().ok().says("private");
    }
    tallylog(["completions", "csh"]).run().exits(2).says("bash");
}
