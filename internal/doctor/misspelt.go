package doctor

import (
	"slices"
	"strings"

	"imp/internal/cli"
	"imp/internal/config"
	"imp/internal/config/tomlfile"
	"imp/internal/doctor/checklist"
)

// checkTableNames makes a fault of each table that is nearly one of ours. The
// IMP passes over it, as over the tables of other programs, and so runs
// without the settings that it was meant to hold. It returns how the IMP's
// warnings of those tables begin.
func checkTableNames(c checklist.Check, f config.File, data []byte) (misspelt []string) {
	root, err := tomlfile.Parse(f.Path, data)
	if err != nil {
		return nil
	}
	check := func(t *tomlfile.Table, prefix string, ours ...string) {
		for _, name := range t.Keys() {
			if meant := nearest(name, ours); meant != "" && t.Table(name) != nil {
				c.Add(fault, `%s: [%s%s] is ignored, with all that it sets; hint: did you mean "%s"?`, f.Path, prefix, name, meant)
				misspelt = append(misspelt, f.Path+": "+prefix+name+": ")
			}
		}
	}
	if f.SignOnly {
		check(root, "", "sign")
		for _, name := range []string{"exec", "audit", "run"} {
			if root.Has(name) {
				c.Add(warning, "%s: [%s] is ignored, since only [sign] counts in this folder; hint: move it to %s/imp.toml", f.Path, name, config.Root)
			}
		}
	} else {
		check(root, "", "sign", "exec", "audit", "run")
	}
	if sign := root.Table("sign"); sign != nil {
		check(sign, "sign.", "munge")
	}
	return misspelt
}

// nearest returns the one of ours that name misses by a slip, scrambles, or adds to, as "audit-log" and "signing" do.
func nearest(name string, ours []string) (meant string) {
	for _, table := range ours {
		if name == table {
			return ""
		}
		ending, begins := strings.CutPrefix(strings.ToLower(name), table)
		if cli.NearMiss(name, table) || slices.Equal(letters(name), letters(table)) || begins && (len(table) > 4 || ending == "ing") {
			meant = table
		}
	}
	return meant
}

func letters(word string) []byte { return slices.Sorted(slices.Values([]byte(word))) }
