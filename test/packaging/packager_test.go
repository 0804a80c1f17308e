package packaging

import (
	"strings"
	"testing"

	. "imp/test/testbed"
)

// requireNotices holds a file of notices against the modules that Go says the programs in dir contain.
func requireNotices(t *testing.T, notices, dir string) {
	t.Helper()
	modules := FirstGroups(`(?m)^\tdep\t(\S+\t\S+)`, Build(t, dir, "go version -m ."))
	if len(modules) == 0 {
		t.Fatalf("no programs in %s", dir)
	}
	for _, module := range modules {
		_, text, _ := strings.Cut(notices, "\n"+strings.Replace(module, "\t", " ", 1)+"\n")
		if text, _, _ = strings.Cut(text, "\n\n===="); !strings.Contains(strings.ToLower(text), "copyright") {
			t.Errorf("there is no notice for %s", module)
		}
	}
	RequireAll(t, notices, ReadFile(t, strings.TrimSpace(Build(t, "/", "go env GOROOT"))+"/src/vendor/golang.org/x/net/LICENSE"), "May you do good and not evil")
}

func TestPackagesCarryNoticesAndPassTheLinters(t *testing.T) {
	clone, env := cloneCheckout(t)
	Build(t, clone, "make -s deb rpm dist MAINTAINER='A Packager <packager@example.org>'", env...)
	dist, root := clone+"/dist", TempDir(t)
	Sh(t, "dpkg-deb -x "+dist+"/*.deb "+root)
	requireNotices(t, ReadFile(t, root+"/usr/share/doc/imp/copyright"), root)
	requireNotices(t, Sh(t, "cat "+dist+"/*.rpm | rpm2archive - | tar -xzO ./usr/share/licenses/imp/NOTICES"), root)
	requireNotices(t, Sh(t, "tar -xzOf "+dist+"/*.tar.gz --wildcards --no-wildcards-match-slash 'imp-*/NOTICES'"), root)
	RequireAll(t, Sh(t, "rpm -qp --licensefiles "+dist+"/*.rpm"), "/NOTICES")

	Build(t, clone, "lintian --allow-root --fail-on error,warning dist/*.deb")
	Build(t, clone, "rpmlint --strict -c packaging/rpmlint.toml dist/*.rpm dist/imp.spec")
}

func TestAModuleWithoutALicenceStopsTheBuild(t *testing.T) {
	dir := TempDir(t)
	WriteFile(t, dir+"/go.mod", "module m\ngo 1.26\nrequire example.org/bare v0.0.0\nreplace example.org/bare => ./bare\n", 0o644)
	WriteFile(t, dir+"/m.go", "package m\nimport _ \"example.org/bare/part\"\n", 0o644)
	WriteFile(t, dir+"/bare/go.mod", "module example.org/bare\n", 0o644)
	WriteFile(t, dir+"/bare/part/part.go", "package part\n", 0o644)
	notices := Checkout() + "/packaging/notices ."
	RequireAll(t, Build(t, dir, "if "+notices+"; then exit 1; fi"), "example.org/bare has no licence file")
	WriteFile(t, dir+"/bare/COPYING", "the module's terms\n", 0o644)
	WriteFile(t, dir+"/bare/part/LICENSE.txt", "the part's terms\n", 0o644)
	RequireAll(t, Build(t, dir, notices), "the module's terms", "the part's terms")
}

// A machine on which nothing is installed is the one thing that the real apt cannot show here.
func TestEachTargetInstallsOnlyWhatItNeeds(t *testing.T) {
	bin := TempDir(t)
	WriteFile(t, bin+"/dpkg-query", "#!/bin/sh\nexit 1\n", 0o755)
	WriteFile(t, bin+"/apt-get", "#!/bin/sh\n", 0o755)
	wants := func(target string) string {
		return Build(t, Checkout(), "make -n "+target+" | grep '^scripts/deps' | PATH="+bin+":$PATH sh -e")
	}
	for target, c := range map[string]struct{ needs, spares string }{
		"deps":              {"libmunge-dev", "munge zsh rpm -linux-gnu"},
		"deps ARCH=ppc64le": {"libmunge-dev", "munge zsh gcc-aarch64-linux-gnu"},
		"lint":              {"libpam0g-dev", "munge zsh rpm -linux-gnu"},
		"demo":              {"munge", "zsh rpm systemd -linux-gnu"},
		"test":              {"zsh", "rpm lintian -linux-gnu"},
		"packagetest":       {"lintian", "zsh"},
	} {
		installed := strings.ReplaceAll(wants(target), "\n", " ")
		RequireAll(t, installed, " "+c.needs+" ")
		for spared := range strings.FieldsSeq(c.spares) {
			if strings.Contains(installed, " "+spared+" ") || spared[0] == '-' && strings.Contains(installed, spared) {
				t.Errorf("make %s installs %s", target, spared)
			}
		}
	}
}
