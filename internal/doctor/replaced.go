package doctor

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"

	"imp/internal/doctor/provenance"
)

// checkReplacements warns of what a site loses because a later file's table
// replaces an earlier file's whole: most people expect the keys to add up.
func (e *exam) checkReplacements() {
	view, err := provenance.Load(e.Source)
	if err != nil {
		return // readInstalledConfig has said why
	}
	inForce, earlier := map[string]provenance.Setting{}, map[string]provenance.Setting{}
	for _, s := range view.Settings {
		inForce[s.Key] = s
	}
	for _, s := range view.Replaced {
		earlier[s.Key] = s // the last that was replaced
	}
	e.dropped = map[string][]string{}
	for _, unit := range slices.Sorted(maps.Keys(e.config.Origins)) {
		var losses, repairs []string
		from := ""
		for _, key := range slices.Sorted(maps.Keys(earlier)) {
			name, ours := keyWithin(unit, key)
			if !ours || len(e.config.Origins[unit]) < 2 {
				continue
			}
			if lost, repair := e.compare(earlier[key], inForce[key]); lost != "" {
				losses, repairs = append(losses, name+" = "+lost), append(repairs, name+" = "+repair)
				from = earlier[key].File
			}
		}
		if losses != nil {
			e.Check("config").Add(warning, "[%s] in %s replaces the whole [%s] of %s, and so drops %s", unit, e.origin(unit), unit, from, strings.Join(losses, " and ")).
				Hint("in %s, under [%s], set %s; or keep [%s] in one file only", e.origin(unit), unit, strings.Join(repairs, " and "), unit)
		}
	}
}

// keyWithin leaves out revocations, private folders and approvals: the IMP itself warns of their loss.
func keyWithin(unit, key string) (name string, found bool) {
	if name, found = strings.CutPrefix(key, unit+"."); !found {
		name, found = strings.CutPrefix(key, "run."+strconv.Quote(strings.TrimPrefix(unit, "run."))+".")
	}
	return name, found && (unit == "sign" || !strings.Contains(name, "."))
}

// compare returns, as TOML, what is lost of an earlier value, and the value that would keep it.
// A key that the later file sets was meant to change, unless it lists who and what may run, or
// is in [audit], which the file that we ship sets.
func (e *exam) compare(was, now provenance.Setting) (lost, repair string) {
	var before, after []string
	isList := json.Unmarshal(was.Value, &before) == nil
	switch {
	case bytes.Equal(was.Value, now.Value):
	case strings.HasSuffix(was.Key, ".allowed-users") || strings.HasSuffix(was.Key, ".allowed-shells"):
		json.Unmarshal(now.Value, &after) // with no value, it stays empty
		gone := slices.DeleteFunc(before, func(item string) bool { return slices.Contains(after, item) })
		if len(gone) > 0 {
			e.dropped[was.Key] = gone
			return tomlList(gone), tomlList(slices.Concat(gone, after))
		}
	case now.File != "" && !strings.HasPrefix(was.Key, "audit."):
	case isList:
		return tomlList(before), tomlList(before)
	default:
		return string(was.Value), string(was.Value)
	}
	return "", ""
}
