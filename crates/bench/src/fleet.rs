//! Fleet.

pub async fn measure(
    _: &std::path::Path,
    _: &crate::Options,
    _: &mut crate::Report,
) -> anyhow::Result<()> {
    Ok(())
}
