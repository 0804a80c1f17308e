package tomlfile

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

type file struct {
	name     string
	err      error
	warnings []string
}

// A Table is a TOML table. A getter returns its fallback for a key that is
// absent or faulty; the file remembers its first fault for Err.
type Table struct {
	file   *file
	path   string         // such as "sign.munge."
	values map[string]any // as the TOML module decodes them
	known  []string       // the keys asked for so far
}

// Err returns the first fault found in any of the file's tables.
func (t *Table) Err() error { return t.file.err }

// Warnings returns the file's warnings so far.
func (t *Table) Warnings() []string { return t.file.warnings }

// Fail records a fault in key.
func (t *Table) Fail(key, problem string) {
	if t.file.err == nil {
		t.file.err = fmt.Errorf("%s: %s%s: %s", t.file.name, t.path, key, problem)
	}
}

// Warn records a warning about key.
func (t *Table) Warn(key, problem string) {
	t.file.warnings = append(t.file.warnings, fmt.Sprintf("%s: %s%s: %s", t.file.name, t.path, key, problem))
}

// Has reports whether key is present.
func (t *Table) Has(key string) bool { return t.values[key] != nil }

// HasTable reports whether key is present, and is a table.
func (t *Table) HasTable(key string) bool {
	_, is := t.values[key].(map[string]any)
	return is
}

// Keys returns the keys in order, for a table whose keys are names.
func (t *Table) Keys() []string {
	keys := slices.Sorted(maps.Keys(t.values))
	for _, key := range keys {
		t.checkText(key, key)
	}
	return keys
}

func get[T any](t *Table, key string, fallback T, form string) T {
	t.known = append(t.known, key)
	v, ok := t.values[key].(T)
	if ok {
		return v
	}
	if t.Has(key) {
		t.Fail(key, "must be "+form)
	}
	return fallback
}

func (t *Table) checkText(key, s string) string {
	if strings.Contains(s, notUTF8) {
		t.Fail(key, "is not UTF-8; hint: save the file as UTF-8")
	} else if strings.Contains(s, "\x00") {
		t.Fail(key, "contains NUL")
	}
	return s
}

// Bool returns a boolean.
func (t *Table) Bool(key string, fallback bool) bool {
	return get(t, key, fallback, "true or false, without quotes")
}

// Int returns an integer from least to most. unit is for messages, as in "seconds".
func (t *Table) Int(key string, fallback, least, most int64, unit string) int64 {
	form := fmt.Sprintf("a whole number of %s, as in %s = %d", unit, key, fallback)
	n := get(t, key, fallback, form)
	if n < least || n > most {
		t.Fail(key, fmt.Sprintf("must be from %d to %d %s", least, most, unit))
		return fallback
	}
	return n
}

// String returns a string.
func (t *Table) String(key, fallback string) string {
	return t.checkText(key, get(t, key, fallback, "a string in quotes"))
}

// Strings returns a list of strings.
func (t *Table) Strings(key string, fallback []string) []string {
	example, ok := t.values[key].(string)
	if !ok {
		example = "..."
	}
	example = strings.Join(strings.Fields(strings.ReplaceAll(example, ",", " ")), `", "`)
	form := "a list of strings, as in " + key + ` = ["` + example + `"]`
	items := get[[]any](t, key, nil, form)
	if !t.Has(key) {
		return fallback
	}
	list := make([]string, len(items))
	for i, item := range items {
		if list[i], ok = item.(string); !ok {
			t.Fail(key, "must be "+form)
		}
		t.checkText(key, list[i])
	}
	return list
}

// Time returns a date and time that carries its zone.
func (t *Table) Time(key string) time.Time {
	form := "a time with its zone and without quotes, as in " + key + " = 2026-12-01T00:00:00Z"
	if _, dotted := t.values[key].(map[string]any); dotted {
		form = `a time; hint: a name with a dot needs quotes, as in "` + key + `.x" = 2026-12-01T00:00:00Z`
	}
	at := get(t, key, time.Time{}, form)
	if strings.HasSuffix(at.Location().String(), "-local") {
		t.Fail(key, "must be "+form)
	}
	return at
}

// Table returns a table, or nil if it is absent.
func (t *Table) Table(key string) *Table {
	values := get[map[string]any](t, key, nil, "a table, as in ["+t.path+key+"]")
	if values == nil {
		return nil
	}
	return &Table{file: t.file, path: t.path + key + ".", values: values}
}

// RefuseUnknown makes a fault of every key that no getter has asked for.
func (t *Table) RefuseUnknown() { t.unknown(false) }

// RefuseUnknownKeys is RefuseUnknown, but only warns of a table, unless that
// is a known one in the wrong case.
func (t *Table) RefuseUnknownKeys() { t.unknown(true) }

// RefuseMisspelt makes a fault only of a known key in the wrong case, or with "_" for "-".
func (t *Table) RefuseMisspelt() {
	for _, key := range slices.Sorted(maps.Keys(t.values)) {
		if hint, same := suggest(key, t.known); same && !slices.Contains(t.known, key) {
			t.Fail(key, "unknown key"+hint)
		}
	}
}

func (t *Table) unknown(allowTables bool) {
	for _, key := range t.Keys() {
		if slices.Contains(t.known, key) {
			continue
		}
		hint, same := suggest(key, t.known)
		if t.HasTable(key) && allowTables && !same {
			t.Warn(key, "unknown table, ignored"+hint)
		} else {
			t.Fail(key, "unknown key"+hint)
		}
	}
}
