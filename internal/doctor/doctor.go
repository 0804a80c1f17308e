// Package doctor, and all below it, has the rights of the administrator who runs
// it. None of it is in the setuid program.
//
// It says what is wrong with a node, and why it would refuse a job.
// Where it can, it tries the real thing, asks the program that knows, or reads
// what happened. What it lacks the rights to see is skipped, never guessed.
package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"imp/internal/config"
	"imp/internal/doctor/checklist"
	"imp/internal/doctor/fluxsite"
	"imp/internal/hint"
	"imp/internal/node/trust"
)

const (
	ok      = checklist.OK
	warning = checklist.Warning
	fault   = checklist.Fault
	skipped = checklist.Skipped

	needsRoot = "run it as root to check that"
)

// A Node is one installation.
type Node struct {
	Imp    string // the setuid program
	Client string // this program
	Shell  string // imp-shell
	Source config.Source
}

// installed names a file under the prefix, as one word for a hint.
func (n Node) installed(path string) string { return quoted(filepath.Join(n.Imp, "../..", path)) }

// An exam is one run of the checks.
type exam struct {
	Node
	checklist.List
	files  []config.Content // what config was merged from
	config *config.Config
	// partial means that files which were not read may set what config does not.
	partial bool
	// dropped has, by key, the users and shells that a later file's table took away.
	dropped    map[string][]string
	flux       fluxsite.Site
	mungeFails bool // and that has been reported
}

// Examine checks the whole node. Given a guest, it also tries a launch as that user, which needs root.
func (n Node) Examine(guest string) *checklist.List {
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
	e.checkCgroups()
	e.checkOnceFolder()
	e.checkGateway()
	if guest == "" || e.tryLaunch(guest) { // a trial's refusal is not reported twice
		e.ifKnown("audit", "refusals", e.checkRefusals)
	}
	return &e.List
}

// passesTrust is Passes for what package trust says of a path. A path that this
// user cannot reach is skipped. missing is the hint if nothing is there.
func passesTrust(c checklist.Check, subject string, err error, missing string) bool {
	f, untrusted := errors.AsType[*trust.Fault](err)
	switch {
	case err == nil:
	case errors.Is(err, fs.ErrPermission) && os.Geteuid() != 0:
		c.Add(skipped, "%s%v", subject, err).Hint(needsRoot)
	case untrusted:
		cause, step := hint.Split(err)
		if command, ok := strings.CutSuffix(step, f.Path); ok {
			step = command + quoted(f.Path)
		}
		c.Add(fault, "%s%s", subject, cause).Hint("%s", step)
	default:
		c.Passes(fmt.Errorf("%s%w", subject, err), missing)
	}
	return err == nil
}
