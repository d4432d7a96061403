use crate::output::{Answer, Output};

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args, _: Output) -> anyhow::Result<Answer> {
    anyhow::bail!("this command is not available")
}
