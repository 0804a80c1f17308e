package doctor

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"imp/internal/cli/signing"
	"imp/internal/doctor/checklist"
	"imp/internal/gateway"
	"imp/internal/gateway/connector"
	"imp/internal/node/account"
)

// checkGateway opens no socket. Most nodes have no gateway, and only the shipped file.
func (e *exam) checkGateway() {
	c, path := e.Check("gateway"), gateway.DefaultConfigPath()
	if _, err := signing.Settings(e.Source); err != nil {
		c.Add(skipped, "it needs the IMP's config to load")
		return
	}
	var file *gateway.Config
	err := rootsFile(path)
	if err == nil {
		file, err = gateway.ReadConfig(path)
	}
	if errors.Is(err, fs.ErrNotExist) || err == nil && !isSetUp(file) {
		c.Add(ok, "not set up on this node")
		return
	}
	if !passesTrust(c, "", err, "imp.toml(5) shows the right form") {
		return
	}
	settings, err := gateway.Load(path, e.Source)
	if !passesTrust(c, "", err, "correct that, or "+path) {
		return
	}
	if !e.partial { // or else they are about what we, and not the gateway, cannot read
		for _, doubt := range settings.Warnings {
			if !slices.Contains(settings.IMP.Warnings, doubt) { // those are the check config's
				c.Report(warning, doubt, "correct that, or "+path)
			}
		}
	}
	e.checkGatewayUser(c, settings)
	checkConnectors(c, file)
	c.Conclude("signs as %s; clients: %d, connectors: %d",
		settings.Key.Public.ID(), len(settings.Clients.Identities()), len(settings.Receivers))
}

func isSetUp(c *gateway.Config) bool {
	_, err := os.Lstat(c.SigningKey)
	return !errors.Is(err, fs.ErrNotExist) ||
		len(c.Connectors)+len(c.Roles[gateway.RoleVerify])+len(c.Roles[gateway.RoleAudit]) > 0
}

// checkGatewayUser finds what root can read, but the service cannot.
func (e *exam) checkGatewayUser(c checklist.Check, s *gateway.Settings) {
	user, err := account.ByName(gateway.User)
	if err != nil {
		c.Add(fault, "user %s: %v", gateway.User, err).
			Hint("systemd-sysusers %s", e.installed("lib/sysusers.d/imp.conf"))
		return
	}
	err = checkState(s, user)
	if !errors.Is(err, fs.ErrPermission) || os.Geteuid() == 0 { // checkConnectors reports that skip
		c.Passes(err, "correct state-dir in "+s.Path)
	}
	c.Passes(checkNewState(s, user), "")
	e.checkGatewayFiles(c, s, user)
}

func (e *exam) checkGatewayFiles(c checklist.Check, s *gateway.Settings, user account.User) {
	needs := func(path, group string) bool {
		closed := obstacle(user, path, unix.R_OK)
		if closed != "" {
			c.Add(fault, "user %s cannot read %s", user.Name, path).
				Hint("chgrp %s %s && chmod g+rX %s", group, quoted(closed), quoted(closed))
		}
		return closed == ""
	}
	needsTrail := len(s.Connectors)+len(s.Roles[gateway.RoleAudit]) > 0 && s.IMP.Audit.Path != ""
	if needsTrail && needs(filepath.Dir(s.IMP.Audit.Path), auditGroup) {
		needs(s.IMP.Audit.Path, auditGroup)
	}
	paths := []string{s.Path, s.SigningKey, s.ClientKeys, s.TLSCert, s.TLSKey}
	for _, each := range s.Connectors {
		paths = append(paths, each.Template, each.CAFile, each.AuthorizationFile)
	}
	for unit, counts := range map[string]bool{"sign": true, "sign.munge": true, "exec": len(e.config.Exec.Revoked) > 0, "exec.revoked": true, "audit": needsTrail} {
		if counts && len(e.config.Origins[unit]) > 0 {
			paths = append(paths, e.origin(unit))
		}
	}
	for _, path := range slices.Sorted(slices.Values(paths)) {
		if path != "" {
			needs(path, user.Name)
		}
	}
}

func checkConnectors(c checklist.Check, file *gateway.Config) {
	if len(file.Connectors) == 0 {
		return
	}
	root, err := os.OpenRoot(file.StateDir)
	if errors.Is(err, fs.ErrNotExist) || !passesTrust(c, "state-dir: ", err, "correct it in "+file.Path) {
		return // if it is missing, the gateway has not run yet
	}
	defer root.Close()
	for _, each := range file.Connectors {
		state, hint := connector.StateOf(root, each.Name), "imp-client connector status "+each.Name
		progress, progressErr := state.Progress()
		refused, refusedErr := state.Refused()
		if !passesTrust(c, "connector "+each.Name+": ", errors.Join(progressErr, refusedErr), hint) {
			continue
		}
		if progress.Problem != "" {
			c.Add(warning, "connector %s is held up: %s", each.Name, progress.Problem).Hint("%s", hint)
		}
		if len(refused) > 0 {
			c.Add(warning, "connector %s has set records aside: %d", each.Name, len(refused)).Hint("%s", hint)
		}
	}
}
