package doctor

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"

	"imp/internal/config"
	"imp/internal/config/tomlfile"
	"imp/internal/doctor/checklist"
	"imp/internal/doctor/provenance"
)

// ownFolder holds the drop-ins that the C IMP does not read.
func ownFolder() string { return config.Root + "/imp.d" }

func mainFile() string { return config.Root + "/imp.toml" }

// knows reports whether some file that was read has the unit, or all were read.
func (e *exam) knows(unit string) bool { return !e.partial || e.config.Origin(unit) != "" }

// origin names the file in which a hint has the unit changed.
func (e *exam) origin(unit string) string {
	if unit == "sign" {
		return cmp.Or(e.config.Origin(unit), e.config.Origin("sign.munge"), mainFile())
	}
	return cmp.Or(e.config.Origin(unit), mainFile())
}

// keyOrigin names the file that sets a key, as in "exec.require-claims". Our own keys need not lie with their table's.
func (e *exam) keyOrigin(key string) string {
	view, _ := provenance.Trace(e.files)
	return cmp.Or(view.Setting(key).File, "a file in "+ownFolder())
}

func (e *exam) readInstalledConfig() { e.readConfig(e.Source.Read()) }

// readConfig merges files, and goes on after a fault.
func (e *exam) readConfig(files []config.Content) {
	c := e.Check("config")
	if len(files) == 0 {
		c.Add(fault, "there is no config file").Hint("write %s, as imp.toml(5) shows", mainFile())
	}
	e.files = files
	for _, f := range files {
		if failed, ok := errors.AsType[*fs.PathError](f.Err); ok && failed.Op == "list" {
			passesTrust(c, "", f.Err, "make it a folder, or remove it")
		} else if !passesTrust(c, "", f.Err, "replace it with a regular file") && isSmallFile(f.Path) {
			f.Data, f.Err = os.ReadFile(f.Path) // its content may have faults too
		}
		if f.Err != nil || !e.merge(f.File, f.Data) {
			e.forgetWhatItMayReplace(f.File)
		}
	}
	checkFileNames(c, files)
}

func isSmallFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular() && info.Size() <= tomlfile.MaxSize
}

func (e *exam) forgetWhatItMayReplace(f config.File) {
	e.partial = true
	if f.SignOnly {
		delete(e.config.Origins, "sign")
	} else {
		e.config = config.Default()
	}
}

// isSound reports whether a file has no fault of its own.
func isSound(c checklist.Check, f config.File, data []byte) bool {
	return c.Passes(config.Default().Merge(f, data), "imp.toml(5) shows the right form")
}

// merge applies a file, if it has no fault.
func (e *exam) merge(f config.File, data []byte) bool {
	c, known := e.Check("config"), len(e.config.Warnings)
	if !isSound(c, f, data) || !c.Passes(e.config.Merge(f, data), "") {
		return false
	}
	alone, _ := provenance.Trace([]config.Content{{File: f, Data: data}})
	own := slices.DeleteFunc(alone.Settings, func(s provenance.Setting) bool { return s.File == "" })
	c.Add(ok, "%s sets %s", f.Path, e.summary(own))
	checkOwnKeys(c, f, own)
	misspelt := checkTableNames(c, f, data)
	for _, doubt := range e.config.Warnings[known:] {
		if !slices.ContainsFunc(misspelt, func(about string) bool { return strings.HasPrefix(doubt.Error(), about) }) {
			c.Report(warning, doubt, "correct or remove it")
		}
	}
	return true
}

// summary names the tables of the file that was merged last, given its settings.
func (e *exam) summary(settings []provenance.Setting) string {
	var tables []string
	for _, s := range settings {
		table := s.Table()
		files := e.config.Origins[table]
		if table == s.Unit() && table != "audit" && len(files) > 1 && e.origin(table) == s.File {
			table += " (replacing that of " + files[len(files)-2] + ")"
		}
		tables = append(tables, cmp.Or(table, s.Key))
	}
	slices.Sort(tables)
	return cmp.Or(strings.Join(slices.Compact(tables), ", "), "nothing")
}

// checkOwnKeys warns of our keys in a file that the C IMP reads, and would read again after a switch back.
func checkOwnKeys(c checklist.Check, f config.File, settings []provenance.Setting) {
	if !strings.HasPrefix(f.Path, config.Root+"/imp/conf.d/") {
		return
	}
	var keys []string
	shared := map[string]bool{}
	for _, s := range settings {
		shared[s.Unit()] = shared[s.Unit()] || s.OwnKey() == ""
	}
	effect := "ignores"
	for _, s := range settings {
		if s.OwnKey() == "" {
			continue
		}
		keys = append(keys, s.OwnKey())
		if unit := s.Unit(); !shared[unit] && (unit == "exec" || strings.HasPrefix(unit, "run.")) {
			effect = "may refuse every job because of"
		}
	}
	if keys != nil {
		list := strings.Join(slices.Compact(keys), ", ")
		c.Add(warning, "%s is the C IMP's file, and the C IMP %s %s", f.Path, effect, list).
			Hint("move that to a file in %s, which only this IMP reads", ownFolder())
	}
}
