package doctor

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"

	"imp/internal/config"
	"imp/internal/config/tomlfile"
	"imp/internal/doctor/checklist"
)

// ExamineFile checks the content of a config file that is not installed yet,
// and what it names on this node. No other config file counts.
func (n Node) ExamineFile(path string, data []byte) *checklist.List {
	e := &exam{Node: n, config: config.Default(), partial: true}
	if e.merge(config.File{Path: path}, data) {
		e.findFlux()
		e.checkSettings()
	}
	return &e.List
}

// knows reports whether e.config has the unit as it is in force.
func (e *exam) knows(unit string) bool { return !e.partial || len(e.config.Origins[unit]) > 0 }

// origin names the file whose unit is in force.
func (e *exam) origin(unit string) string {
	if files := e.config.Origins[unit]; len(files) > 0 {
		return files[len(files)-1]
	}
	return config.Root + "/imp.toml"
}

func (e *exam) readInstalledConfig() {
	c := e.Check("config")
	files, err := e.Source.Files()
	switch e.partial = err != nil; {
	case errors.Is(err, fs.ErrPermission):
		c.Add(skipped, "%v", err).Hint(needsRoot)
	case err != nil:
		c.Passes(err, "make it a folder, or remove it")
	case len(files) == 0:
		c.Add(fault, "there is no config file").Hint("write %s/imp.toml, as imp.toml(5) shows", config.Root)
	}
	for _, f := range files {
		data, err := e.Source.Read(f)
		if !passesTrust(c, "", err, "replace it with a regular file") && isSmallFile(f.Path) {
			data, err = os.ReadFile(f.Path) // its content may have faults too
		}
		if err != nil || !e.merge(f, data) {
			e.forgetWhatItMayReplace(f)
		}
	}
	checkFileNames(c, files)
}

func isSmallFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular() && info.Size() <= tomlfile.MaxSize
}

func (e *exam) forgetWhatItMayReplace(f config.File) {
	if e.partial = true; f.SignOnly {
		delete(e.config.Origins, "sign")
	} else {
		e.config = config.Default()
	}
}

// merge applies a file, if it has no fault.
func (e *exam) merge(f config.File, data []byte) bool {
	c, alone := e.Check("config"), config.Default()
	if !c.Passes(alone.Merge(f, data), "imp.toml(5) shows the right form") {
		return false
	}
	known := len(e.config.Warnings)
	merged := c.Passes(e.config.Merge(f, data), "")
	var units []string
	for _, unit := range slices.Sorted(maps.Keys(e.config.Origins)) {
		files := e.config.Origins[unit]
		if e.origin(unit) != f.Path {
			continue
		}
		if len(files) > 1 {
			unit += " (replacing that of " + files[len(files)-2] + ")"
		}
		units = append(units, unit)
	}
	for _, unit := range slices.Sorted(maps.Keys(e.config.Amended)) {
		if slices.Contains(e.config.Amended[unit], f.Path) {
			units = append(units, "tables within "+unit)
		}
	}
	if len(units) == 0 {
		units = []string{"nothing"}
	}
	c.Add(ok, "%s sets %s", f.Path, strings.Join(units, ", "))
	misspelt := checkTableNames(c, f, data)
	for _, text := range e.config.Warnings[known:] {
		switch {
		case slices.ContainsFunc(misspelt, func(about string) bool { return strings.HasPrefix(text, about) }):
		case strings.Contains(text, ": drops "):
			c.Report(warning, errors.New(text), "repeat it in "+f.Path+"; imp-client config shows what was replaced")
		default:
			c.Report(warning, errors.New(text), "correct or remove it")
		}
	}
	return merged
}
