//! How rows and rules lie in redb's tables.

use redb::{
    Database, Key, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition, TableError,
    WriteTransaction,
};
use uuid::Uuid;

use crate::change::RuleEdits;
use crate::chunk::{self, Chunk};
use crate::{Change, Fault, Row};

type Bytes = &'static [u8];

fn rows_name(table: &str) -> String {
    format!("rows/{table}")
}

fn rules_name(bridge: Uuid) -> String {
    format!("rules/{bridge}")
}

/// Every row of a table, in the order of their UUIDs.
pub fn rows(db: &Database, table: &str) -> Result<Vec<(Uuid, Row)>, Fault> {
    let Some(stored) = existing::<u128>(db, &rows_name(table))? else { return Ok(Vec::new()) };
    let mut rows = Vec::new();
    for entry in stored.iter()? {
        let (id, json) = entry?;
        let id = Uuid::from_u128(id.value());
        let row = serde_json::from_slice(json.value())
            .map_err(|error| Fault::damaged(format!("row {id} of {table}: {error}")))?;
        rows.push((id, row));
    }
    Ok(rows)
}

/// Hands every rule of a bridge to `each`, in the order of their ids.
pub fn rules(db: &Database, bridge: Uuid, mut each: impl FnMut(u64, &str)) -> Result<(), Fault> {
    let Some(stored) = existing::<u64>(db, &rules_name(bridge))? else { return Ok(()) };
    for entry in stored.iter()? {
        let (key, bytes) = entry?;
        Chunk::decode(bytes.value())?.rules(key.value()).for_each(|(id, text)| each(id, text));
    }
    Ok(())
}

fn existing<K: Key>(db: &Database, name: &str) -> Result<Option<ReadOnlyTable<K, Bytes>>, Fault> {
    match db.begin_read()?.open_table(TableDefinition::new(name)) {
        Ok(table) => Ok(Some(table)),
        Err(TableError::TableDoesNotExist(_)) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Writes a change in one durable transaction.
pub fn commit(db: &Database, change: Change) -> Result<(), Fault> {
    let mut transaction = db.begin_write()?;
    // After a one-phase commit, redb would take damage for a crash and return to the commit before.
    transaction.set_two_phase_commit(true);
    for (table, rows) in change.rows {
        write_rows(&transaction, &table, rows)?;
    }
    for (bridge, edits) in change.rules {
        write_rules(&transaction, bridge, edits)?;
    }
    Ok(transaction.commit()?)
}

fn write_rows(
    transaction: &WriteTransaction,
    table: &str,
    rows: impl IntoIterator<Item = (Uuid, Option<Row>)>,
) -> Result<(), Fault> {
    let name = rows_name(table);
    let mut stored = transaction.open_table(TableDefinition::<u128, Bytes>::new(&name))?;
    for (id, row) in rows {
        match row.map(|row| serde_json::Value::Object(row).to_string()) {
            Some(json) => stored.insert(id.as_u128(), json.as_bytes())?,
            None => stored.remove(id.as_u128())?,
        };
    }
    Ok(())
}

fn write_rules(
    transaction: &WriteTransaction,
    bridge: Uuid,
    RuleEdits { cleared, mut edits, arena }: RuleEdits,
) -> Result<(), Fault> {
    let name = rules_name(bridge);
    let definition = TableDefinition::<u64, Bytes>::new(&name);
    if cleared {
        transaction.delete_table(definition)?;
    }
    if edits.is_empty() {
        return Ok(());
    }
    // The sort is stable, so the last edit of a rule stays last; on rising ids it is linear.
    edits.sort_by_key(|edit| edit.id);
    let mut stored = transaction.open_table(definition)?;
    let mut bytes = Vec::new();
    for edits in edits.chunk_by(|a, b| chunk::key(a.id) == chunk::key(b.id)) {
        let key = chunk::key(edits[0].id);
        let old = stored.get(key)?;
        let mut chunk = Chunk::decode(old.as_ref().map_or(&[], |old| old.value()))?;
        for edit in edits {
            chunk.set(edit.id, edit.text.clone().map(|place| &arena[place]));
        }
        chunk.encode(&mut bytes);
        drop(old);
        if bytes.is_empty() {
            stored.remove(key)?;
        } else {
            stored.insert(key, &bytes[..])?;
        }
    }
    Ok(())
}
