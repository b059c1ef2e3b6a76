use memdeck_model::{names::*, stats::Point};
impl crate::Control {
    pub(crate) async fn node_figures(&self, _: u32) -> crate::Result<Vec<(NodeId, Point)>> {
        Ok(vec![])
    }
    pub(crate) async fn bucket_figures(&self, _: u32) -> crate::Result<Vec<(BucketId, Point)>> {
        Ok(vec![])
    }
    pub(crate) async fn cluster_figures(&self, _: u32) -> crate::Result<Vec<(ClusterId, Point)>> {
        Ok(vec![])
    }
}
