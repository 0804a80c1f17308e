// Package fluxsite asks systemd and Flux what this node's system instance wants of an IMP.
package fluxsite

import (
	"cmp"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/cli"
	"imp/internal/config"
	"imp/internal/doctor/asuser"
	"imp/internal/node/account"
	"imp/internal/node/trust"
)

// How long one command may take. Those that start Python are slow on a busy node.
const patience, pythonPatience = 10 * time.Second, time.Minute

// A Site is what could be learnt of Flux. A field is empty if nothing tells.
type Site struct {
	Owner      string // the user that Flux runs as
	Shell      string // its job shell
	ConfigPath string // a folder, or one file
	Unit       Unit

	// Config is the broker's if one answers, and otherwise Files.
	Config    *Config
	Files     *Config // what is at ConfigPath, as Asker reads it
	FilesErr  error
	Broker    *Broker
	BrokerErr error

	// Asker is whom the flux command runs as. That is never root.
	Asker    account.User
	ownerUID uint32
	program  string
	uri      string
}

// A Broker is the one on this node.
type Broker struct {
	PID    string
	Leader bool // it has rank 0
}

// ErrNoFlux means that there is no program to ask.
var ErrNoFlux = errors.New("no flux command was found that only root can change")

// Find asks as the owner if this process is root's, and as asker until it knows who that is.
func Find(asker account.User, allowedShells []string) Site {
	s := Site{Unit: showUnit(), Asker: asker}
	s.program = findProgram(s.Unit.Program, allowedShells)
	s.setOwner(s.Unit.User)
	// `flux exec` names its broker in FLUX_URI. So does a user's own instance, but that has no IMP.
	named := s
	named.uri = os.Getenv("FLUX_URI")
	if strings.HasPrefix(named.uri, "local://") && named.askBroker() == nil && named.Config.Exec.Imp != "" {
		s = named
	} else {
		s.BrokerErr = s.askBroker()
	}
	if s.Broker == nil {
		s.ConfigPath = cmp.Or(os.Getenv("FLUX_CONF_DIR"), s.Unit.ConfigPath, s.usualConfigPath())
	}
	if s.ConfigPath != "" {
		s.Files, s.FilesErr = s.askConfig("--config-path=" + s.ConfigPath)
	}
	s.Config = cmp.Or(s.Config, s.Files)
	if s.Config != nil {
		s.Shell = s.Config.Exec.Shell
	}
	if s.Shell == "" {
		s.Shell, _ = s.ask("config", "builtin", "shell_path")
	}
	return s
}

func (s *Site) setOwner(nameOrUID string) {
	uid, err := cli.ParseUID(nameOrUID)
	if nameOrUID == "" || err != nil {
		return
	}
	owner, _ := account.ByID(uid) // an unknown owner has uid 0 and no name
	s.Owner, s.ownerUID = owner.Name, uid
	if os.Geteuid() == 0 && owner.UID != 0 {
		s.Asker = owner
	}
}

func (s *Site) askBroker() error {
	settings, err := s.askConfig()
	if err != nil {
		return err
	}
	attribute := func(name string) string {
		value, _ := s.ask("getattr", name) // config.path may be unset
		return value
	}
	s.setOwner(attribute("security.owner"))
	s.Config, s.ConfigPath = settings, attribute("config.path")
	s.Broker = &Broker{PID: attribute("broker.pid"), Leader: attribute("rank") == "0"}
	return nil
}

func (s Site) askConfig(flags ...string) (*Config, error) {
	text, err := s.ask(append([]string{"config", "get"}, flags...)...)
	if err != nil {
		return nil, err
	}
	return ParseConfig(text)
}

// HasPerilog asks the broker whether Perilog is loaded. Only the owner gets an answer.
func (s Site) HasPerilog() (bool, error) {
	if s.Broker == nil {
		return false, s.BrokerErr
	}
	plugins, err := s.ask("jobtap", "list")
	return slices.Contains(strings.Fields(plugins), Perilog), err
}

// ShellScripts returns the files that flux-shell runs for every job.
func (s Site) ShellScripts() []string {
	initrc, err := s.ask("config", "builtin", "shell_initrc")
	if err != nil {
		return nil
	}
	more, _ := filepath.Glob(filepath.Dir(initrc) + "/lua.d/[^.]*.lua")
	return append(more, initrc)
}

// Sign has flux-security's library make a J and verify it, as any guest. What the library refuses is an OSError.
func (s Site) Sign() (j string, err error) {
	s.Asker = asuser.Nobody
	return s.ask("python", "-c", `from flux.security import SecurityContext
library = SecurityContext()
j = library.sign_wrap("imp-client doctor")
library.sign_unwrap(j)
print(j.decode())`)
}

// ask runs the flux command. Without a URI, that talks to the system instance.
func (s Site) ask(args ...string) (string, error) {
	if s.program == "" {
		return "", ErrNoFlux
	}
	env := []string{"FLUX_LOCAL_CONNECTOR_RETRY_COUNT=0"}
	if s.uri != "" {
		env = append(env, "FLUX_URI="+s.uri)
	}
	command := asuser.Command{User: s.Asker, Env: env, Patience: patience}
	if args[0] == "python" || args[0] == "jobtap" {
		command.Patience = pythonPatience
	}
	return command.Run(s.program, args...)
}

func findProgram(ofUnit string, allowedShells []string) string {
	inPath, _ := exec.LookPath("flux")
	candidates := []string{ofUnit, inPath}
	for _, shell := range allowedShells {
		if prefix, found := strings.CutSuffix(shell, "/libexec/flux/flux-shell"); found {
			candidates = append(candidates, prefix+"/bin/flux")
		}
	}
	for _, path := range append(candidates, "/usr/bin/flux", "/usr/local/bin/flux") {
		if fd, err := trust.Root.OpenFile(path, unix.O_PATH); err == nil {
			unix.Close(fd)
			resolved, _ := filepath.EvalSymlinks(path)
			return resolved
		}
	}
	return ""
}

func (s Site) usualConfigPath() string {
	for _, root := range []string{config.Root, filepath.Join("/", s.program, "../../etc/flux")} {
		if _, err := os.Stat(root + "/system/conf.d"); !os.IsNotExist(err) {
			return root + "/system/conf.d"
		}
	}
	return ""
}
