// Package doctor, and all below it, has the rights of the administrator who runs
// it. None of it is in the setuid program.
//
// It says what is wrong with a node, and why it would refuse a job.
// It changes nothing. What it lacks the rights to see is skipped, never guessed.
package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"imp/internal/config"
	"imp/internal/config/tomlfile"
	"imp/internal/doctor/checklist"
	"imp/internal/node/trust"
)

const (
	ok      = checklist.OK
	warning = checklist.Warning
	fault   = checklist.Fault
	skipped = checklist.Skipped

	needsRoot = "; hint: run it as root to check that"
)

// A Node is one installation.
type Node struct {
	Imp    string // the setuid program
	Shell  string // imp-shell
	Source config.Source
}

// installed names a file under the prefix, as one word for a hint.
func (n Node) installed(path string) string { return quoted(filepath.Join(n.Imp, "../..", path)) }

// An exam is one run of the checks.
type exam struct {
	Node
	checklist.List
	config *config.Config
	// partial means that files which were not read may set what config does not.
	partial bool
	// dropped has, by key, the users and shells that a later file's table took away.
	dropped map[string][]string
	flux    flux
}

// Examine checks the whole node.
func (n Node) Examine() *checklist.List {
	e := &exam{Node: n, config: config.Default()}
	e.checkSetuid()
	e.readInstalledConfig()
	e.checkReplacements()
	if !e.checkDirectory() {
		return &e.List // the other checks would hang
	}
	e.checkAccess()
	if e.Count(fault) == 0 {
		e.tryImp()
	}
	e.findFlux()
	e.checkSettings()
	e.checkJournal()
	e.checkFlux()
	e.checkCalls()
	e.checkResources()
	e.checkCgroups()
	e.checkOnceFolder()
	e.checkGateway()
	return &e.List
}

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
		c.Add(skipped, "%v"+needsRoot, err)
	case err != nil:
		c.Passes(err, "make it a folder, or remove it")
	case len(files) == 0:
		c.Add(fault, "there is no config file; hint: write %s/imp.toml, as imp.toml(5) shows", config.Root)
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
			c.Report(warning, text, "repeat it in "+f.Path+"; imp-client config shows what was replaced")
		default:
			c.Report(warning, text, "correct or remove it")
		}
	}
	return merged
}

// passesTrust is Passes for what package trust says of a path. A path that this
// user cannot reach is skipped. missing is the hint if nothing is there.
func passesTrust(c checklist.Check, subject string, err error, missing string) bool {
	f, untrusted := errors.AsType[*trust.Fault](err)
	switch {
	case err == nil:
	case errors.Is(err, fs.ErrPermission) && os.Geteuid() != 0:
		c.Add(skipped, "%s%v"+needsRoot, subject, err)
	case untrusted:
		if command, ok := strings.CutSuffix(f.Mend, f.Path); ok {
			f.Mend = command + quoted(f.Path)
		}
		c.Add(fault, "%s%v", subject, err)
	default:
		c.Passes(fmt.Errorf("%s%w", subject, err), missing)
	}
	return err == nil
}
