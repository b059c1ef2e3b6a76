//! Generates the manual's pages of flags and of routes. That of metrics needs a running server, and
//! comes from `tests/memdeck/metrics`.

mod page;

use std::collections::BTreeMap;

use clap::{Arg, Command, CommandFactory};
use serde_json::Value;

use self::page::cell;
use crate::{api, cli::Cli};

#[test]
fn the_pages_of_flags_and_routes_are_what_the_code_gives() {
    page::check("flags.md", "Commands and flags", &flags());
    page::check("routes.md", "Routes of the REST API", &routes());
}

fn flags() -> String {
    let whole: Command = Cli::command();
    let status: Option<&Command> = whole.find_subcommand("status");
    let shared: Vec<&Arg> =
        status.unwrap().get_arguments().filter(|it| it.is_global_set()).collect();
    let mut page = format!(
        "A flag wins over its variable. Every command takes these:\n\n{}\n```text\n{}\n```\n\n\
         Those commands all take these:\n\n{}",
        table(whole.get_arguments()),
        whole.get_after_help().unwrap(),
        table(shared.into_iter()),
    );
    whole.get_subcommands().for_each(|command| describe(command, "memdeck", &mut page));
    page
}

fn describe(command: &Command, parent: &str, page: &mut String) {
    let name = format!("{parent} {}", command.get_name());
    let level: String = "#".repeat(name.split(' ').count());
    *page += &format!("\n{level} `{name}`\n\n{}.\n", command.get_about().unwrap());
    let mut own = command.get_arguments().filter(|it| !it.is_global_set()).peekable();
    if own.peek().is_some() {
        *page += &format!("\n{}", table(own));
    }
    if let Some(secrets) = command.get_after_help() {
        *page += &format!("\n```text\n{secrets}\n```\n");
    }
    command.get_subcommands().for_each(|verb| describe(verb, &name, page));
}

fn table<'a>(arguments: impl Iterator<Item = &'a Arg>) -> String {
    let rows: String = arguments.filter(|it| !it.is_hide_set()).map(row).collect();
    format!("| Argument | Variable | Default | Meaning |\n| --- | --- | --- | --- |\n{rows}")
}

fn row(argument: &Arg) -> String {
    let value = argument.get_value_names().map(|names| names.join(" ")).unwrap_or_default();
    let spelled: String = match argument.get_long() {
        Some(long) if argument.get_action().takes_values() => format!("--{long} {value}"),
        Some(long) => format!("--{long}"),
        None => value,
    };
    let variable = argument.get_env().map(|it| format!("`{}`", it.display())).unwrap_or_default();
    let help: String = argument.get_help().map(ToString::to_string).unwrap_or_default();
    // A default that clap does not fill in ends the help text.
    let (help, described) = help.split_once(" [default: ").unwrap_or((&help, ""));
    let default: String = match argument.get_default_values().first() {
        Some(value) => format!("`{}`", value.display()),
        None if argument.is_required_set() => "required".to_owned(),
        None => described.trim_end_matches(']').to_owned(),
    };
    let choices = argument.get_possible_values().into_iter().map(|it| it.get_name().to_owned());
    let choices: String = match choices.collect::<Vec<String>>().join(", ") {
        list if list.is_empty() || !argument.get_action().takes_values() => String::new(),
        list => format!(" ({list})"),
    };
    format!("| `{spelled}` | {variable} | {default} | {}{choices} |\n", cell(help))
}

fn routes() -> String {
    let document: Value = serde_json::json!(api::routes().1);
    let mut rows_by_tag: BTreeMap<&str, String> = BTreeMap::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let parameters = operation["parameters"].as_array().into_iter().flatten();
            let query = parameters.filter(|it| it["in"] == "query");
            let query: Vec<String> =
                query.map(|it| it["name"].to_string().replace('"', "`")).collect();
            let statuses = operation["responses"].as_object().unwrap().keys();
            let statuses: Vec<&str> =
                statuses.map(String::as_str).filter(|it| *it != "default").collect();
            let text =
                ["summary", "description"].map(|it| operation[it].as_str().unwrap_or_default());
            *rows_by_tag.entry(operation["tags"][0].as_str().unwrap()).or_default() += &format!(
                "| `{} {path}` | {} | {} | {} |\n",
                method.to_uppercase(),
                query.join(", "),
                statuses.join(", "),
                cell(text.join(" ").trim()),
            );
        }
    }
    let head = "| Route | Query | Status | What it does |\n| --- | --- | --- | --- |";
    let sections: String =
        rows_by_tag.iter().map(|(tag, rows)| format!("\n## {tag}\n\n{head}\n{rows}")).collect();
    "Each path follows `/api/v1`. A control server describes every body and answer at `/api/docs`, and\n\
     in OpenAPI at `/api/v1/openapi.json`.\n"
        .to_owned()
        + &sections
}
