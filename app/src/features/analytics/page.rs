//! The page of Analytics, with its choice of subject.

use super::data::AnalyticsData;
use crate::features::{keys, prelude::*};

pub fn page(live: Live<AnalyticsData>) -> AnyView {
    let app = AppContext::current();
    let cluster = live.cluster();
    let choice = |(value, label): &(String, String)| Choice::new(value, label);
    let choices = live.part(move |data| data.subjects.iter().map(choice).collect());
    let chosen = live.part(|data| data.chosen.clone());
    let choose = Callback::new(move |choice: String| {
        let (name, value) = choice.split_once('=').unwrap_or_default();
        let route = app.route.get_untracked().without(&["node", "bucket"]);
        app.go(&route.with(name, value));
    });
    let summary = format!("The traffic of the cluster {cluster}, measured once a second");
    let subject = select("Show", choices, chosen.into(), choose);
    any_view! {
        {page_header("Analytics".into_any(), summary.into_any(), vec![subject])}
        {charts::explorer(live.map(|data| &data.charts))}
        {hidden_if(move || live.with(|data| data.is_removed), keys::top::view(live.map(|data| &data.top_keys)))}
    }
}
