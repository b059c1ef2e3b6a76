//! The Grafana dashboard and the alert rules, against a Prometheus that scrapes the demo.

use std::{collections::BTreeSet, fs, path::Path, process::Command};

use crate::prelude::*;

const FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/monitoring");

/// A query, and the text that is filled in from its series' labels.
struct Query {
    expression: String,
    template: String,
}

impl Query {
    /// Whether the series has a number, and each label that the template names.
    fn is_answered_by(&self, series: &Value) -> bool {
        let holes = self.template.split("{{").skip(1).map(|it| it.split("}}").next().unwrap());
        let mut labels = holes.map(|hole| hole.trim().trim_start_matches("$labels."));
        series["value"][1].text().parse::<f64>().unwrap().is_finite()
            && labels.all(|label| series["metric"][label].is_string())
    }
}

/// The queries of panels and of variables, as Grafana sends them when "All" is chosen.
fn dashboard_queries(dashboard: &Value) -> Vec<Query> {
    let mut found = Vec::new();
    for panel in dashboard["panels"].list() {
        if panel["type"] == "row" {
            assert_eq!(panel["panels"], json!([]), "a collapsed row would hide its queries");
            continue;
        }
        assert!(!panel["targets"].list().is_empty(), "{panel}");
        found.extend(panel["targets"].list().iter().map(|target| Query {
            expression: target["expr"].text().to_owned(),
            template: target["legendFormat"].as_str().unwrap_or_default().to_owned(),
        }));
    }
    let mut variables = vec![("$__rate_interval".to_owned(), "1m")];
    for variable in dashboard["templating"]["list"].list().iter().filter(|it| it["type"] == "query")
    {
        variables.push((format!("${}", variable["name"].text()), variable["allValue"].text()));
        let call = variable["query"].text().strip_prefix("label_values(").unwrap();
        let (series, label) = call.strip_suffix(')').unwrap().rsplit_once(", ").unwrap();
        found.push(Query { expression: series.to_owned(), template: ["{{", label, "}}"].concat() });
    }
    for query in &mut found {
        for (name, value) in &variables {
            query.expression = query.expression.replace(name, value);
        }
    }
    found
}

/// What the rule compares, whether or not it fires: a comparison with `bool` drops no series.
fn compared_by(rule: &Value) -> Query {
    let mut expression = rule["query"].text().replace("absent(", "(");
    assert!(!expression.contains(" or "), "one side of {expression} could be empty, unnoticed");
    for comparison in [" == ", " != ", " < ", " > ", " <= ", " >= "] {
        expression = expression.replace(comparison, &format!("{comparison}bool "));
    }
    Query { expression, template: rule["annotations"]["summary"].text().to_owned() }
}

/// None while nothing answers there, or Prometheus is still starting.
async fn fetch(url: &str) -> Option<String> {
    let answer = web_client(None).get(url).send().await.ok().filter(|it| it.status() != 503)?;
    let (status, text) = (answer.status(), answer.text().await.unwrap());
    assert_eq!(status, 200, "{url}: {text}");
    Some(text)
}

async fn series_of(prometheus: &str, expression: &str) -> Vec<Value> {
    let url = format!("{prometheus}/api/v1/query");
    let url = url::Url::parse_with_params(&url, [("query", expression)]).unwrap();
    let answer: Value = serde_json::from_str(&fetch(url.as_str()).await.unwrap()).unwrap();
    answer["data"]["result"].list().clone()
}

#[tokio::test]
async fn each_query_of_the_dashboard_and_the_rules_finds_its_series_in_the_demo() {
    let (data, folder) = (tempdir().unwrap(), tempdir().unwrap());
    let mut demo = Run::serve(data.path(), |command| command.arg("--demo"));
    let api = demo.api().await;
    let admin = format!("127.0.0.1:{}", free_port().unwrap());
    let mut gateway =
        Run::gateway(&api, folder.path(), |command| command.args(["--admin-listen", &admin]));
    let secret = api.create_login(json!({"name": "edge", "quota_mb": 1})).await;
    let port = gateway.gateway_port().await;
    let log_in = async || Client::log_in(port, "edge", &secret);
    let mut client = eventually("the gateway has the bucket", log_in).await;
    let viewer = api.create_token("scrape", "viewer").await;

    let download = async |name: &str| fetch(&format!("{}/{name}", api.base)).await.unwrap();
    let dashboard = serde_json::from_str(&download("grafana-dashboard.json").await).unwrap();
    fs::write(folder.path().join("rules.yml"), download("prometheus-rules.yml").await).unwrap();
    let config = json!({
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": ["rules.yml"],
        "scrape_configs": [
            {"job_name": "memdeck", "honor_labels": true,
             "authorization": {"credentials": viewer},
             "static_configs": [{"targets": [api.base.strip_prefix("http://").unwrap()]}]},
            {"job_name": "memdeck-gateway", "static_configs": [{"targets": [admin]}]},
        ],
    });
    fs::write(folder.path().join("prometheus.yml"), config.to_string()).unwrap();
    let address = format!("127.0.0.1:{}", free_port().unwrap());
    let _prometheus = Run::of(Path::new("prometheus"), |command| {
        command.current_dir(&folder).args(["--web.listen-address", &address]);
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=series"])
    });
    let prometheus = format!("http://{address}");
    let rules = eventually("Prometheus has evaluated every rule", async || {
        let answer = fetch(&format!("{prometheus}/api/v1/rules")).await?;
        let answer: Value = serde_json::from_str(&answer).unwrap();
        let groups = answer["data"]["groups"].list().iter();
        let rules: Vec<Value> = groups.flat_map(|group| group["rules"].list().clone()).collect();
        (!rules.is_empty() && rules.iter().all(|rule| rule["health"] == "ok")).then_some(rules)
    })
    .await;

    for query in dashboard_queries(&dashboard).into_iter().chain(rules.iter().map(compared_by)) {
        until(&format!("{} fills in {:?}", query.expression, query.template), async || {
            // Rates and quantiles of the standalone gateway need traffic between two scrapes.
            client.get("key");
            let found = series_of(&prometheus, &query.expression).await;
            found.iter().any(|series| query.is_answered_by(series))
        })
        .await;
    }
}

#[test]
fn each_rule_fires_for_a_subject_in_trouble_and_for_no_other() {
    let names = |file: &str, before: &str| -> BTreeSet<String> {
        let text = fs::read_to_string(format!("{FILES}/{file}")).unwrap();
        text.lines().filter_map(|line| Some(line.trim().strip_prefix(before)?.to_owned())).collect()
    };
    let rules = names("prometheus-rules.yml", "- alert: ");
    assert!(rules.contains("MemdeckNodeDown"));
    assert_eq!(rules, names("prometheus-rules.test.yml", "- alertname: "));

    let mut promtool = Command::new("promtool");
    promtool.current_dir(FILES).args(["test", "rules", "prometheus-rules.test.yml"]);
    let output = promtool.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
