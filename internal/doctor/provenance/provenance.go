// Package provenance shows the settings in force, and the file that each came from.
package provenance

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"imp/internal/config"
	"imp/internal/config/tomlfile"
	"imp/internal/safetext"
)

// A Setting is a key's value, and where it was set.
type Setting struct {
	Key        string          `json:"key"` // dotted, as TOML writes it
	Value      json.RawMessage `json:"value"`
	File       string          `json:"file,omitempty"` // empty for a default
	ReplacedBy string          `json:"replaced_by,omitempty"`

	path []string // the tables, and then the key
	toml string   // the value
}

// A View is version 1 of the JSON that `imp-client config` prints.
type View struct {
	V        int       `json:"v"`
	Files    []string  `json:"files"` // in the order of reading
	Settings []Setting `json:"settings"`
	Replaced []Setting `json:"replaced"`
	Warnings []string  `json:"warnings"`
}

// A layer is one file, as if there were no other.
type layer struct {
	settings *config.Config
	root     *tomlfile.Table
}

// Load reads the config as the monitor does, and fails where that would.
func Load(source config.Source) (*View, error) {
	inForce, err := source.Load()
	if err != nil {
		return nil, err
	}
	v := &View{V: 1, Replaced: []Setting{}, Warnings: append([]string{}, inForce.Warnings...)}
	files, _ := source.Files()
	layers := map[string]layer{}
	for _, f := range files {
		if layers[f.Path], err = readLayer(source, f); err != nil {
			return nil, err
		}
		v.Files = append(v.Files, f.Path)
	}
	units := []string{"log-level", "allow-sudo", "sign", "exec", "audit"}
	for _, name := range slices.Sorted(maps.Keys(inForce.Run)) {
		units = append(units, "run."+name)
	}
	for _, unit := range units {
		origins, first := inForce.Origins[unit], len(v.Settings)
		if len(origins) == 0 {
			v.Settings = append(v.Settings, settingsOf(inForce, unit)...)
		}
		// The files that amend the sub-table come after the last that set it all.
		whole := len(origins)
		origins = slices.Concat(origins, inForce.Amended[unit])
		for i, file := range origins {
			l, ok := layers[file]
			if !ok {
				return nil, fmt.Errorf("%s was removed while it was read; hint: try again", file)
			}
			for _, s := range settingsOf(l.settings, unit) {
				if has(l.root, s.path) {
					s.File = file
				} else if i != whole-1 {
					continue // a default that does not count
				}
				for later := len(origins) - 1; later > i; later-- {
					if later < whole || has(layers[origins[later]].root, s.path) {
						s.ReplacedBy = origins[later]
					}
				}
				if s.ReplacedBy == "" {
					v.Settings = append(v.Settings, s)
				} else if s.File != "" {
					v.Replaced = append(v.Replaced, s)
				}
			}
		}
		sortLike(v.Settings[first:], settingsOf(inForce, unit))
	}
	return v, nil
}

// sortLike puts settings that came from several files in the order of model.
func sortLike(settings, model []Setting) {
	rank := map[string]int{}
	for i, s := range model {
		rank[s.Key] = i
	}
	slices.SortStableFunc(settings, func(a, b Setting) int { return rank[a.Key] - rank[b.Key] })
}

func readLayer(source config.Source, f config.File) (layer, error) {
	l := layer{settings: config.Default()}
	data, err := source.Read(f)
	if err == nil {
		err = l.settings.Merge(f, data)
	}
	if err == nil {
		l.root, err = tomlfile.Parse(f.Path, data)
	}
	return l, err
}

func has(t *tomlfile.Table, path []string) bool {
	if t == nil {
		return false
	}
	if len(path) == 1 {
		return t.Has(path[0])
	}
	return has(t.Table(path[0]), path[1:])
}

// WriteTOML writes one config file that means the same as all that were read.
func (v *View) WriteTOML(w io.Writer) error {
	out := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(out, "# The settings in force, from these files in this order:")
	for _, file := range v.Files {
		fmt.Fprintln(out, "#  ", safetext.Line(file))
	}
	fmt.Fprintln(out)
	current := ""
	for _, s := range v.Settings {
		last := len(s.path) - 1
		if table := dotted(s.path[:last]); table != current {
			fmt.Fprintf(out, "\n[%s]\n", table)
			current = table
		}
		fmt.Fprintf(out, "%s = %s\t# %s\n", dotted(s.path[last:]), s.toml, s.origin())
	}
	current = ""
	for _, s := range v.Replaced {
		if s.ReplacedBy != current {
			fmt.Fprintf(out, "\n# Replaced by %s:\n", safetext.Line(s.ReplacedBy))
			current = s.ReplacedBy
		}
		fmt.Fprintf(out, "#   %s = %s\t# %s\n", s.Key, s.toml, s.origin())
	}
	return out.Flush()
}

func (s Setting) origin() string {
	if s.File == "" {
		return "default"
	}
	return safetext.Line(s.File)
}

func dotted(path []string) string {
	parts := make([]string, len(path))
	for i, part := range path {
		if parts[i] = part; !bareKey.MatchString(part) {
			parts[i] = tomlString(part)
		}
	}
	return strings.Join(parts, ".")
}
