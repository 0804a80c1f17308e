package doctor

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/doctor/checklist"
	"imp/internal/doctor/fluxsite"
	"imp/internal/envelope"
	"imp/internal/hint"
	"imp/internal/munge"
)

// checkFluxShell finds what makes flux-shell fail after we have launched it. Flux then drains the node, and
// the trail has no refusal. The shell runs as the guest, and verifies J again by flux-security's files alone.
func (e *exam) checkFluxShell(c checklist.Check) {
	isFluxShell := func(path string) bool { return filepath.Base(path) == "flux-shell" }
	if e.flux.Config == nil && !slices.ContainsFunc(e.config.Exec.AllowedShells, isFluxShell) {
		return
	}
	theirs, folder := config.Default(), config.Root+"/security/conf.d"
	needed := append(e.flux.ShellScripts(), folder)
	for _, f := range e.files {
		if f.SignOnly {
			needed = append(needed, f.Path)
			theirs.Merge(f.File, f.Data)
		}
	}
	readable := true
	for _, path := range needed {
		if closed := obstacle(anyGuest, path, unix.R_OK); closed != "" {
			readable = false
			c.Add(fault, "guests cannot read %s, so flux-shell fails and Flux drains the node", closed).
				Hint("chmod a+rX %s", quoted(closed))
		}
	}
	if e.partial || !readable {
		return
	}
	if ours := e.config.Sign.MaxTTL; len(theirs.Origins["sign"]) > 0 && ours > theirs.Sign.MaxTTL {
		c.Add(fault, "sign.max-ttl is %d, but flux-shell's is %d, so an older job fails there and drains the node",
			ours, theirs.Sign.MaxTTL).Hint("set max-ttl only in %s, and not in %s", folder, e.origin("sign"))
	}
	if e.mungeFails {
		return
	}
	switch j, err := e.flux.Sign(); {
	case errors.Is(err, fluxsite.ErrNoFlux): // checkFluxFiles says so, if Flux is configured
	case err != nil && strings.HasPrefix(err.Error(), "OSError"):
		c.Add(fault, "flux-security cannot sign and verify for a guest, so flux-shell fails: %v", err).
			Hint("compare %s with that of a node where jobs run", folder)
	case err != nil:
		c.Add(skipped, "flux-security could not be tried: %v", err)
	default:
		e.checkFluxsJ(c, j)
	}
}

func (e *exam) checkFluxsJ(c checklist.Check, j string) {
	ours := e.config.Sign
	parsed, err := envelope.Parse([]byte(j))
	if err == nil {
		realm := munge.Realm{Socket: ours.Socket, Previous: ours.PreviousSockets}
		_, err = ours.Verifier(realm, uint32(os.Getuid())).Verify(parsed, time.Now())
	}
	if err != nil {
		cause, _ := hint.Split(err)
		c.Add(fault, "this IMP refuses a job that Flux signed here: %s", cause).
			Hint("give [sign] in %s the default-type and socket-path that flux-security has", e.origin("sign"))
	}
}
