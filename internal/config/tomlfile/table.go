package tomlfile

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"imp/internal/hint"
)

type file struct {
	name     string
	err      error
	warnings []error
}

// A Table is a TOML table. A getter returns its fallback for a key that is
// absent or faulty; the file remembers its first fault for Err.
type Table struct {
	file   *file
	path   string         // such as "sign.munge."
	values map[string]any // as the TOML module decodes them
	known  []string       // the keys asked for so far
}

// File returns the file's name.
func (t *Table) File() string { return t.file.name }

// Err returns the first fault found in any of the file's tables.
func (t *Table) Err() error { return t.file.err }

// Warnings returns the file's warnings so far.
func (t *Table) Warnings() []error { return t.file.warnings }

// Refuse records a fault in key.
func (t *Table) Refuse(key string, problem error) {
	if t.file.err == nil {
		t.file.err = t.fault(key, problem)
	}
}

// Fail is Refuse for a problem with no hint.
func (t *Table) Fail(key, problem string) { t.Refuse(key, errors.New(problem)) }

// Warn records a warning about key.
func (t *Table) Warn(key string, problem error) {
	t.file.warnings = append(t.file.warnings, t.fault(key, problem))
}

func (t *Table) fault(key string, problem error) error {
	return &Fault{t.file.name, fmt.Errorf("%s: %s%s: %w", t.file.name, t.path, key, problem)}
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

// get returns key's value or the fallback. form and args say, as to fmt.Sprintf, what the value must be.
func get[T any](t *Table, key string, fallback T, form string, args ...any) T {
	t.known = append(t.known, key)
	if value, ok := t.values[key].(T); ok {
		return value
	}
	if t.Has(key) {
		t.Fail(key, "must be "+fmt.Sprintf(form, args...))
	}
	return fallback
}

func (t *Table) checkText(key, s string) string {
	if strings.Contains(s, notUTF8) {
		t.Refuse(key, hint.New("is not UTF-8", "save the file as UTF-8"))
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
	n := get(t, key, fallback, "a whole number of %s, as in %s = %d", unit, key, fallback)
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
	const form = `a list of strings, as in %s = ["%s"]`
	example := "..."
	if typed, ok := t.values[key].(string); ok {
		example = strings.Join(strings.Fields(strings.ReplaceAll(typed, ",", " ")), `", "`)
	}
	items := get[[]any](t, key, nil, form, key, example)
	if !t.Has(key) {
		return fallback
	}
	list := make([]string, len(items))
	for i, item := range items {
		text, ok := item.(string)
		if !ok {
			t.Fail(key, fmt.Sprintf("must be "+form, key, example))
		}
		list[i] = t.checkText(key, text)
	}
	return list
}

// TimeOrBool returns a date and time that carries its zone, or else a boolean.
func (t *Table) TimeOrBool(key string) (time.Time, bool) {
	t.known = append(t.known, key)
	at, isTime := t.values[key].(time.Time)
	flag, isFlag := t.values[key].(bool)
	if t.HasTable(key) {
		t.Refuse(key, hint.New("must be a time or true", `a name with a dot needs quotes, as in "`+key+`.x" = true`))
	} else if !isTime && !isFlag || strings.HasSuffix(at.Location().String(), "-local") {
		t.Fail(key, "must be a time with its zone, or true, without quotes, as in "+key+" = 2026-12-01T00:00:00Z")
	}
	return at, flag
}

// Table returns a table, or nil if it is absent.
func (t *Table) Table(key string) *Table {
	values := get[map[string]any](t, key, nil, "a table, as in [%s%s]", t.path, key)
	if values == nil {
		return nil
	}
	return &Table{file: t.file, path: t.path + key + ".", values: values}
}

// Within calls decode with a table, if it is present.
func (t *Table) Within(key string, decode func(*Table)) {
	if inner := t.Table(key); inner != nil {
		decode(inner)
	}
}

// RefuseUnknown makes a fault of every key that no getter has asked for.
func (t *Table) RefuseUnknown() { t.unknown(false) }

// RefuseUnknownKeys is RefuseUnknown, but only warns of a table, unless that
// is a known one in the wrong case.
func (t *Table) RefuseUnknownKeys() { t.unknown(true) }

// RefuseMisspelt makes a fault only of a known key in the wrong case, or with "_" for "-".
func (t *Table) RefuseMisspelt() {
	for key := range t.values {
		if !slices.Contains(t.known, key) && slices.Contains(t.known, respelt(key)) {
			t.Refuse(key, hint.New("unknown key", t.suggest(key)))
		}
	}
}

func (t *Table) unknown(allowTables bool) {
	for _, key := range t.Keys() {
		switch {
		case slices.Contains(t.known, key):
		case t.HasTable(key) && allowTables && !slices.Contains(t.known, respelt(key)):
			t.Warn(key, hint.New("unknown table, ignored", t.suggest(key)))
		default:
			t.Refuse(key, hint.New("unknown key", t.suggest(key)))
		}
	}
}

func respelt(key string) string { return strings.ReplaceAll(strings.ToLower(key), "_", "-") }

func (t *Table) suggest(key string) string {
	for _, known := range t.known {
		if hint.NearMiss(respelt(key), known) {
			return `did you mean "` + known + `"?`
		}
	}
	return "known here are " + strings.Join(t.known, ", ")
}
