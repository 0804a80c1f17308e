// Package provenance shows the settings in force, and the file that each came from.
package provenance

import (
	"encoding/json"
	"fmt"
	"io"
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

// TOML returns the value as a file would have it.
func (s Setting) TOML() string { return s.toml }

// Table names the table that holds the key, as config.Config's Origins would. It is empty at the top.
func (s Setting) Table() string { return strings.Join(s.path[:len(s.path)-1], ".") }

// unitDepth is how much of the path names the unit.
func (s Setting) unitDepth() int {
	if s.path[0] == "run" {
		return 2
	}
	return min(1, len(s.path)-1)
}

// Unit names the outermost table: "sign", "exec", "audit" or "run.NAME". It is empty at the top.
func (s Setting) Unit() string { return strings.Join(s.path[:s.unitDepth()], ".") }

// KeyInUnit is the key as it would be written under its unit's heading.
func (s Setting) KeyInUnit() string { return dotted(s.path[s.unitDepth():]) }

// OwnKey names the key, or the table round it, that the C IMP does not know. It is empty if the C IMP knows the key.
func (s Setting) OwnKey() string {
	within := s.path[:s.unitDepth()+1]
	switch name := within[len(within)-1]; {
	case s.Key == "sign.munge.previous-socket-paths":
		return s.Key
	case s.path[0] == "audit":
		return "audit"
	case s.path[0] == "exec" && slices.Contains(config.OwnExecKeys, name),
		s.path[0] == "run" && slices.Contains(config.OwnRunKeys, name):
		return dotted(within)
	}
	return ""
}

// A View is version 1 of the JSON that `imp-client config` prints.
type View struct {
	V        int       `json:"v"`
	Files    []string  `json:"files"` // in the order of reading
	Settings []Setting `json:"settings"`
	Replaced []Setting `json:"replaced"`
	Warnings []string  `json:"warnings"`
}

// Setting returns the setting in force, or the zero value if the key has none.
func (v *View) Setting(key string) Setting {
	if i := slices.IndexFunc(v.Settings, func(s Setting) bool { return s.Key == key }); i >= 0 {
		return v.Settings[i]
	}
	return Setting{}
}

// Load reads the config as the monitor does, and fails where that would.
func Load(source config.Source) (*View, error) {
	files := source.Read()
	if _, err := config.Combine(files); err != nil {
		return nil, fmt.Errorf("loading config: %w", err)
	}
	return Trace(files)
}

// Trace merges files one by one, and notes what each sets and replaces.
// After an error the view has the files before it.
func Trace(files []config.Content) (*View, error) {
	c := config.Default()
	v := &View{V: 1, Settings: settingsOf(c), Replaced: []Setting{}, Warnings: []string{}}
	for _, f := range files {
		if f.Err != nil {
			return v, f.Err
		}
		root, err := tomlfile.Parse(f.Path, f.Data)
		if err == nil {
			err = c.Merge(f.File, f.Data)
		}
		if err != nil {
			return v, err
		}
		sets := func(s Setting) bool { return (!f.SignOnly || s.Unit() == "sign") && has(root, s.path) }
		kept := map[string]string{} // by key, the file
		for _, s := range v.Settings {
			if s.File != "" && (sets(s) || s.OwnKey() == "" && c.Origin(s.Unit()) == f.Path) {
				s.ReplacedBy = f.Path
				v.Replaced = append(v.Replaced, s)
			} else {
				kept[s.Key] = s.File
			}
		}
		v.Files, v.Settings = append(v.Files, f.Path), settingsOf(c)
		for i, s := range v.Settings {
			v.Settings[i].File = kept[s.Key]
			if sets(s) {
				v.Settings[i].File = f.Path
			}
		}
	}
	for _, warning := range c.Warnings {
		v.Warnings = append(v.Warnings, warning.Error())
	}
	return v, nil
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

// Key returns the Key of the setting at that path.
func Key(path ...string) string { return dotted(path) }

func dotted(path []string) string {
	parts := make([]string, len(path))
	for i, part := range path {
		if parts[i] = part; !bareKey.MatchString(part) {
			parts[i] = tomlString(part)
		}
	}
	return strings.Join(parts, ".")
}
