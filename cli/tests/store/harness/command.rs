//! Runs `strew`, and judges how it ended.

use super::*;

/// `strew`, with none of the caller's own settings.
pub fn strew() -> Command {
    let mut command = Command::new(STREW);
    for (name, _) in
        std::env::vars().filter(|(name, _)| name.starts_with("STREW_") || name.starts_with("AWS_"))
    {
        command.env_remove(name);
    }
    command
        .env("XDG_CONFIG_HOME", "/nonexistent")
        .env("XDG_STATE_HOME", "/dev/null")
        .env("AWS_CONFIG_FILE", "/dev/null")
        .env("AWS_SHARED_CREDENTIALS_FILE", "/dev/null")
        .stdin(Stdio::null());
    command
}

/// The standard output of a command that must succeed.
pub fn succeeds(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}: {}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// The standard error of a command that must fail, without a crash.
pub fn fails(output: Output) -> String {
    assert!(
        matches!(output.status.code(), Some(1 | 2)),
        "{}: {}",
        output.status,
        String::from_utf8_lossy(&output.stdout)
    );
    String::from_utf8_lossy(&output.stderr).into_owned()
}

/// Gives a flag among a process's arguments another value.
pub fn set_flag(argv: &mut [String], flag: &str, value: String) {
    argv[argv.iter().position(|word| word == flag).unwrap() + 1] = value;
}
