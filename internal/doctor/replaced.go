package doctor

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"time"

	"imp/internal/doctor/provenance"
)

// checkReplacements warns of what a site loses to a later file: most people expect tables and lists to add up.
func (e *exam) checkReplacements() {
	view, err := provenance.Trace(e.files)
	if err != nil {
		return // readConfig has said why
	}
	byUnit := map[string]map[string]provenance.Setting{} // of each key, the last value that was replaced
	for _, was := range view.Replaced {
		if was.OwnKey() != "" {
			e.checkGuard(was, view.Setting(was.Key))
			continue
		}
		if byUnit[was.Unit()] == nil {
			byUnit[was.Unit()] = map[string]provenance.Setting{}
		}
		byUnit[was.Unit()][was.Key] = was
	}
	e.dropped = map[string][]string{}
	for _, unit := range slices.Sorted(maps.Keys(byUnit)) {
		var losses, repairs []string
		from := ""
		for _, key := range slices.Sorted(maps.Keys(byUnit[unit])) {
			was := byUnit[unit][key]
			if lost, repair := e.compare(was, view.Setting(key)); lost != "" {
				losses = append(losses, was.KeyInUnit()+" = "+lost)
				repairs = append(repairs, was.KeyInUnit()+" = "+repair)
				from = was.File
			}
		}
		if file := e.origin(unit); losses != nil {
			e.Check("config").Add(warning, "[%s] in %s replaces the [%[1]s] of %[3]s, and so drops %[4]s",
				unit, file, from, strings.Join(losses, " and ")).
				Hint("in %s, under [%s], set %s; or keep [%[2]s] in one file only",
					file, unit, strings.Join(repairs, " and "))
		}
	}
}

// compare returns, as TOML, what is lost of an earlier value, and the value that would keep it.
// A key that the later file sets was meant to change, unless it lists who and what may run.
func (e *exam) compare(was, now provenance.Setting) (lost, repair string) {
	switch {
	case bytes.Equal(was.Value, now.Value):
	case strings.HasSuffix(was.Key, ".allowed-users") || strings.HasSuffix(was.Key, ".allowed-shells"):
		if gone, left := difference(was, now); len(gone) > 0 {
			e.dropped[was.Key] = gone
			return tomlList(gone), tomlList(slices.Concat(gone, left))
		}
	case now.File == "":
		return was.TOML(), was.TOML()
	}
	return "", ""
}

// difference compares two lists. A setting with no value is an empty one.
func difference(was, now provenance.Setting) (gone, left []string) {
	json.Unmarshal(was.Value, &gone)
	json.Unmarshal(now.Value, &left)
	return slices.DeleteFunc(gone, func(item string) bool { return slices.Contains(left, item) }), left
}

// checkGuard warns of a guard that a later file weakens while it seems to add one. To write false or [] is plain.
func (e *exam) checkGuard(was, now provenance.Setting) {
	c := e.Check("config")
	switch {
	case was.Key == "exec.private.dirs":
		if gone, left := difference(was, now); len(gone) > 0 && len(left) > 0 {
			c.Add(warning, "exec.private.dirs in %s replaces that of %s, and so drops %s",
				now.File, was.File, tomlList(gone)).
				Hint("in %s, set dirs = %s; or keep dirs in one file only",
					now.File, tomlList(slices.Concat(gone, left)))
		}
	case was.Table() == "exec.revoked":
		var before, after time.Time
		json.Unmarshal(was.Value, &before) // true and false leave it zero
		json.Unmarshal(now.Value, &after)
		if !after.IsZero() && (was.TOML() == "true" || after.Before(before)) {
			c.Add(warning, "%s in %s refuses fewer jobs than %s in %s, which it replaces",
				now.Key, now.File, was.TOML(), was.File).
				Hint("keep that user in one file only")
		}
	}
}
