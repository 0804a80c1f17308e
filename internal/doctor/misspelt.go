package doctor

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"imp/internal/config"
	"imp/internal/config/tomlfile"
	"imp/internal/doctor/checklist"
	"imp/internal/hint"
)

// homes gives the full name of each table that belongs within another.
var homes = map[string]string{
	"revoked": "exec.revoked", "revocations": "exec.revoked", "private": "exec.private", "munge": "sign.munge",
	"approval": "run.NAME.approval", "prolog": "run.prolog", "epilog": "run.epilog", "housekeeping": "run.housekeeping",
}

// telltales gives the home of keys that no other program's table is likely to have.
var telltales = [][2]string{
	{"allowed-shells", "exec"}, {"pam-support", "exec"}, {"allowed-users", "run.NAME"},
	{"allowed-types", "sign"}, {"dirs", "exec.private"},
}

// checkTableNames makes a fault of each table that is nearly one of ours, or is
// ours in the wrong place. The IMP passes over it, as over the tables of other
// programs, and so runs without the settings that it was meant to hold. It
// returns how the IMP's warnings of those tables begin.
func checkTableNames(c checklist.Check, f config.File, data []byte) (misspelt []string) {
	root, err := tomlfile.Parse(f.Path, data)
	if err != nil {
		return nil
	}
	check := func(t *tomlfile.Table, prefix string, ours ...string) {
		for _, name := range t.Keys() {
			table := t.Table(name)
			if table == nil || slices.Contains(ours, name) {
				continue
			}
			meant := nearest(name, ours)
			if meant == "" {
				meant = home(name, table)
			}
			switch {
			case meant == "":
				continue
			case f.SignOnly && !strings.HasPrefix(meant, "sign") && meant != "munge":
				c.Add(fault, "%s: [%s%s] is ignored, since only [sign] counts in this folder", f.Path, prefix, name).
					Hint("write it as [%s] in a file in %s", meant, ownFolder())
			default:
				c.Add(fault, "%s: [%s%s] is ignored, with all that it sets", f.Path, prefix, name).
					Hint(`did you mean "%s"?`, meant)
			}
			misspelt = append(misspelt, f.Path+": "+prefix+name+": ")
		}
	}
	check(root, "", "sign", "exec", "audit", "run")
	if f.SignOnly {
		checkSignOnly(c, f, root)
	}
	if sign := root.Table("sign"); sign != nil {
		check(sign, "sign.", "munge")
	}
	return misspelt
}

// checkSignOnly looks at a file that flux-security's library reads too.
func checkSignOnly(c checklist.Check, f config.File, root *tomlfile.Table) {
	for _, name := range []string{"exec", "audit", "run"} {
		if t := root.Table(name); t != nil {
			status := warning
			if holdsAGuard(t) {
				status = fault
			}
			c.Add(status, "%s: [%s] is ignored, since only [sign] counts in this folder", f.Path, name).
				Hint("move it to a file in %s", ownFolder())
		}
	}
	sign := root.Table("sign")
	if sign != nil && sign.Table("munge") != nil && sign.Table("munge").Has("previous-socket-paths") {
		c.Add(warning, "%s: flux-security refuses sign.munge.previous-socket-paths, so Flux can sign no job", f.Path).
			Hint("move that key to [sign.munge] in a file in %s", ownFolder())
	}
}

// holdsAGuard reports whether a revocation, private folders or an approval lie anywhere within t.
func holdsAGuard(t *tomlfile.Table) bool {
	return slices.ContainsFunc(t.Keys(), func(name string) bool {
		inner := t.Table(name)
		return inner != nil && (name == "revoked" || name == "private" || name == "approval" || holdsAGuard(inner))
	})
}

// home returns the table of ours that an ignored table was meant to be, to judge by its name or its content.
func home(name string, t *tomlfile.Table) string {
	for _, word := range strings.FieldsFunc(name, func(r rune) bool { return strings.ContainsRune("-_./: ", r) }) {
		for inner, full := range homes {
			if word == inner || nearest(word, []string{inner}) != "" {
				return full
			}
		}
	}
	for _, telltale := range telltales {
		if t.Has(telltale[0]) {
			return telltale[1]
		}
	}
	for _, key := range t.Keys() {
		if inner := t.Table(key); inner != nil {
			if full := home(key, inner); full != "" {
				return full
			}
		}
	}
	return ""
}

// nearest returns the one of ours that name misses by a slip, scrambles, or adds to, as "audit-log" and "signing" do.
func nearest(name string, ours []string) (meant string) {
	for _, table := range ours {
		if name == table {
			return ""
		}
		ending, begins := strings.CutPrefix(strings.ToLower(name), table)
		extends := begins && (len(table) > 4 || ending == "ing")
		if hint.NearMiss(name, table) || slices.Equal(letters(name), letters(table)) || extends {
			meant = table
		}
	}
	return meant
}

func letters(word string) []byte { return slices.Sorted(slices.Values([]byte(word))) }

// meantToBeRead leaves out copies that were put aside, such as a.toml.bak, a.toml~ and a.toml.rpmsave.
var meantToBeRead = regexp.MustCompile(`(?i)^[^.].*\.(toml|tml|tom|tmol|conf|cfg|toml\.txt)$|^[-\w]+$`)

// checkFileNames warns of files with settings that lie where the IMP does not look.
func checkFileNames(c checklist.Check, read []config.Content) {
	patterns := []string{"/imp/conf.d/*", "/imp/*", "/imp.d/*", "/imp.d/*/*", "/imp.toml.d/*", "/imp.conf"}
	tables := []string{"exec", "sign", "run", "audit"}
	for _, pattern := range patterns {
		paths, _ := filepath.Glob(config.Root + pattern)
		for _, path := range paths {
			isRead := slices.ContainsFunc(read, func(f config.Content) bool { return f.Path == path })
			if isRead || !meantToBeRead.MatchString(filepath.Base(path)) || !isSmallFile(path) {
				continue
			}
			data, _ := os.ReadFile(path)
			root, err := tomlfile.Parse(path, data)
			if err == nil && (slices.ContainsFunc(tables, root.Has) || holdsAGuard(root)) {
				c.Add(warning, "%s has settings, but the IMP does not read it", path).
					Hint("move them to a file %s/NAME.toml", ownFolder())
			}
		}
	}
}
