package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/gateway"
	"imp/internal/gateway/connector"
	"imp/internal/hint"
	"imp/internal/node/account"
)

// CheckGateway is `imp-client serve --check`, beyond loading s. It judges for
// the caller or, if that is root, for the account that the gateway is meant to run as.
func CheckGateway(s *gateway.Settings) (warnings []error, err error) {
	warnings = s.Warnings
	user, known := gateway.StateUser(s.StateDir)
	caller := account.User{Name: "root"}
	if self := uint32(os.Geteuid()); self != 0 {
		caller, err = account.ByID(self)
		user, known = caller, err == nil
	} else if known {
		e := &exam{config: s.IMP}
		e.Check("gateway").Passes(checkNewState(s, user), "")
		e.checkGatewayFiles(e.Check("gateway"), s, user)
		for _, f := range e.Findings {
			warnings = append(warnings, hint.New(f.Detail, f.Hint))
		}
	}
	if known {
		if err := cmp.Or(checkNewState(s, caller), checkState(s, user)); err != nil {
			return warnings, err
		}
	}
	return warnings, readState(s)
}

// checkNewState returns an error if the state folder is missing, and user could not make it.
func checkNewState(s *gateway.Settings, user account.User) error {
	top := filepath.Clean(s.StateDir)
	_, err := os.Lstat(top)
	if len(s.Connectors) == 0 || top == gateway.DefaultStateDir || !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	above := filepath.Dir(top)
	if _, err := os.Stat(above); err == nil && (user.UID == 0 || obstacle(user, above, unix.W_OK|unix.X_OK) == "") {
		return nil
	}
	owner := user
	if user.UID == 0 {
		owner.Name = gateway.User
	}
	return hint.Add(fmt.Errorf("state-dir: user %s cannot make %s", user.Name, top),
		"install -d -m 700 -o %s %s", quoted(owner.Name), quoted(top))
}

// checkState returns an error if user could not go on from the connectors' state.
func checkState(s *gateway.Settings, user account.User) error {
	if len(s.Connectors) == 0 {
		return nil
	}
	top := filepath.Clean(s.StateDir) + "/" // which follows a link
	return filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
		if errors.Is(err, fs.ErrNotExist) { // the gateway has not run yet, or has just renamed it
			return nil
		} else if err != nil {
			return fmt.Errorf("state-dir: %w", err)
		}
		access := uint32(unix.R_OK)
		switch name, _ := filepath.Rel(top, path); {
		case name == "lock":
			access = unix.W_OK
		case name != "." && !strings.HasPrefix(name+"/", "connector/"): // not the gateway's, like lost+found
			if entry.IsDir() {
				return fs.SkipDir
			}
			return nil
		case entry.IsDir():
			access |= unix.W_OK | unix.X_OK
		}
		closed := obstacle(user, path, access)
		if closed == "" {
			return nil
		}
		mend := fmt.Sprintf("chown -R %s: %s && chmod -R u+rwX %[2]s", quoted(user.Name), quoted(top))
		resolved, _ := filepath.EvalSymlinks(top)
		if strings.HasPrefix(top, closed+"/") && top != closed+"/" || strings.HasPrefix(resolved, closed+"/") {
			mend = "chmod a+x " + quoted(closed)
		}
		return hint.New(fmt.Sprintf("state-dir: user %s cannot use %s", user.Name, filepath.Clean(path)), mend)
	})
}

// readState returns the fault in the connectors' state that would keep the gateway from starting.
func readState(s *gateway.Settings) error {
	if len(s.Connectors) == 0 {
		return nil
	}
	root, err := os.OpenRoot(s.StateDir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("state-dir: %w", err)
	}
	defer root.Close()
	for _, each := range s.Connectors {
		if _, err := connector.StateOf(root, each.Name).Progress(); err != nil {
			return fmt.Errorf("connector %s: %w", each.Name, err)
		}
	}
	return nil
}
