//! The first step of an adoption: looking at the old servers, and creating the bucket that shares them.

use super::data::{AdoptionOffer, BucketForm};
use super::{actions, adoption::listing, form::BucketPreset};
use crate::features::prelude::*;

const COLUMNS: [(&str, &str); 4] =
    [("Server", "key"), ("memcached", "optional"), ("Lists its keys", ""), ("Keys", "number")];

pub fn adopt_button(live: Live<BucketForm>) -> AnyView {
    let app = AppContext::current();
    Button::new("Adopt existing servers").runs(Administer, move || {
        let preset: BucketPreset = live.peek(BucketPreset::new);
        async move {
            let offer: AdoptionOffer = actions::offer_adoption(preset.cluster.clone()).await?;
            Ok(Followup::default().then(look(app, preset, offer, String::new())))
        }
    })
}

fn read(values: &FormValues) -> Result<NewAdoptionPreview, Problem> {
    if values.optional("text").is_none() {
        return Err(Problem::invalid("text", "Paste a list of servers, or twemproxy's file."));
    }
    Ok(NewAdoptionPreview {
        // Untrimmed, so that the lines keep their numbers and their indentation.
        text: Some(values.text("text")),
        pool: values.optional("pool"),
        hashing: values.optional("hashing"),
        prefix: values.optional("prefix"),
        ..NewAdoptionPreview::default()
    })
}

/// `typed` is what the list of servers opens with.
fn look(app: AppContext, preset: BucketPreset, offer: AdoptionOffer, typed: String) -> Dialog {
    let servers = Field::lines("text", "Servers")
        .value(typed)
        .placeholder("cache1:11211, cache2:11211")
        .hint("Spelled and ordered as your clients have them, or twemproxy's whole file.");
    let mut dialog = Dialog::new("Adopt existing servers")
        .wide()
        .text("A bucket can share the keys that your clients cache today, and later take them over, with no miss. First Memdeck looks at the servers, and changes nothing.")
        .field(servers);
    if !offer.nodes.is_empty() {
        let (preset, offer) = (preset.clone(), offer.clone());
        dialog = dialog.view(move || {
            let (preset, offer) = (preset.clone(), offer.clone());
            let fill =
                move || app.open(look(app, preset.clone(), offer.clone(), offer.nodes.join("\n")));
            any_view! { <p>{Button::new("Use this cluster's nodes").does(fill)}</p> }
        });
    }
    let named = offer.hashings.into_iter().map(|(name, title)| Choice::new(name, title));
    let hashings: Vec<Choice> = Choice::after_blank("Detect it", named.collect());
    let more = vec![
        Field::text("prefix", "Key prefix")
            .placeholder("All keys")
            .hint("Only keys that begin with it are adopted.")
            .half(),
        Field::text("pool", "Pool").hint("If twemproxy's file has several.").half(),
        Field::choice("hashing", "Hashing", hashings)
            .hint("Choose it if the servers hold too few keys to tell."),
    ];
    let (cluster, found) = (preset.cluster.clone(), ArcRwSignal::new(AdoptionPreview::default()));
    let kept = found.clone();
    let preview = async move |values: FormValues| {
        let wanted = NewAdoptionPreview { cluster: Some(cluster.clone()), ..read(&values)? };
        let preview: AdoptionPreview = actions::preview_adoption(wanted).await?;
        kept.set(preview.clone());
        Ok(blocks(preview))
    };
    dialog
        .fold("Prefix, pool and hashing", false, more)
        .preview("Look", PreviewWhen::OnRequest, |_| true, preview)
        .action("Continue", async move |values| {
            let next = create(preset.clone(), read(&values)?.adoption(), found.get_untracked());
            Ok(Followup::default().then(next))
        })
}

fn row((index, server): (usize, &PreviewedServer)) -> TextRow {
    let note: String = details(&[
        (server.label != server.address).then(|| server.label.clone()),
        (server.weight != 1).then(|| format!("weight {}", server.weight)),
        server.own_node.then(|| "a node of the cluster".to_owned()),
    ]);
    TextRow::new(index)
        .cell(Cell::Lines(server.address.clone(), note))
        .cell(or_unknown(server.version.clone(), |version| version))
        .cell(listing(server.listing))
        .cell(or_unknown(server.keys, format::count))
}

fn blocks(preview: AdoptionPreview) -> Vec<Block> {
    let rows: Vec<TextRow> = preview.servers.iter().enumerate().map(row).collect();
    let table = move || {
        let table = TextTable::fixed("old servers", &COLUMNS, rows.clone()).plain();
        scroll_box("shares import old-servers", "Old servers", table)
    };
    let mut notes = preview.notes.into_iter();
    let verdict = match preview.hashing_title {
        None => Block::Obstacle(format!("No hashing fits. {}", notes.next().unwrap_or_default())),
        Some(title) if preview.hashing_tried == Some(false) => Block::Callout(
            Tone::Warning,
            format!("Hashing: {title} (not tried against its client)"),
        ),
        Some(title) => Block::Callout(Tone::Good, format!("Hashing: {title}")),
    };
    let about = |figure: String| if preview.estimated { format!("About {figure}") } else { figure };
    let matched: Option<f64> = (preview.sampled > 0).then_some(preview.matched);
    let explained =
        if preview.hashing.is_some() { "Keys explained" } else { "Keys explained at best" };
    let fits: &str = preview.fits.map_or("Unknown", |fits| if fits { "Yes" } else { "No" });
    let mut figures = vec![
        (explained, or_unknown(matched, format::percent)),
        ("Keys", or_unknown(preview.keys.map(format::count), about)),
        ("Size", or_unknown(preview.bytes.map(format::bytes), about)),
        ("Quota needed", or_unknown(preview.quota_needed_mb, format::megabytes)),
        ("They fit", fits.to_owned()),
    ];
    figures.extend(preview.extra_bytes.map(|bytes| ("Extra memory", format::bytes(bytes))));
    if preview.hashing.is_none() {
        figures.truncate(3);
    }
    let mut blocks = vec![verdict, Block::Figures(figures)];
    if preview.hashing.is_some() && preview.fits == Some(false) {
        let words =
            "The keys do not fit the cluster, so a take-over would evict some. Add a node first.";
        blocks.push(Block::Callout(Tone::Warning, words.to_owned()));
    }
    blocks.push(Block::View(table.into()));
    blocks.extend(notes.map(Block::Text));
    blocks
}

fn create(mut preset: BucketPreset, wanted: NewAdoption, preview: AdoptionPreview) -> Dialog {
    let servers: String = format::plural(preview.servers.len(), "old server");
    let dialog = Dialog::new(format!("Create the adopting bucket in {}", preset.cluster))
        .text(format!("It shares the keys of {servers} with their present clients. No key moves until you take over."));
    if let Some(mb) = preview.quota_needed_mb {
        let need = format!("The keys need {mb} MB for each copy, and room to grow. ");
        preset.quota_hint.insert_str(0, &need);
    }
    preset.quota_mb = preview.quota_needed_mb.map(|mb| mb + mb / 4);
    let adopt = Some(NewAdoption { hashing: preview.hashing, ..wanted });
    preset.creation(dialog, NewBucket { adopt, ..NewBucket::default() })
}
