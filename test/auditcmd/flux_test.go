package auditcmd

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"imp/test/testbed"
)

const fluxConfig = `
[job-manager]
plugins = [{ load = "perilog.so" }]
prolog.per-rank = true
epilog.per-rank = true
housekeeping.release-after = "0"
`

// ownTrail gives each broker's node a trail of its own.
const ownTrail = "mount -t tmpfs -o mode=2750,gid=imp-audit tmpfs /var/log/imp"

// startFlux starts three brokers that launch through imp, and returns what runs a
// line of shell beside them.
func startFlux(t *testing.T, prefix string) func(testbed.User, string) testbed.Result {
	settings := fmt.Sprintf("[audit]\npath = %q\n[exec]\nallowed-users = ['flux']\nallowed-shells = ['%s/libexec/flux/flux-shell']\n", testbed.AuditFile, prefix)
	for _, name := range []string{"prolog", "epilog", "housekeeping"} {
		settings += "[run." + name + "]\npath = '/bin/true'\nallowed-users = ['flux']\nallowed-environment = ['FLUX_*']\n"
	}
	testbed.Configure(t, settings)
	testbed.WriteFile(t, "/etc/flux/security/conf.d/sign.toml", "[sign]\nmax-ttl = 600\ndefault-type = 'munge'\nallowed-types = ['munge']\n", 0o644)
	if groups := readFile(t, "/etc/group"); !strings.Contains(groups, "imp-audit:") {
		testbed.WriteFile(t, "/etc/group", groups+"imp-audit:x:61099:\n", 0o644)
	}
	flux := testbed.Flux{Size: 3, Imp: testbed.FluxImp, Config: fluxConfig, Node: ownTrail, Groups: "imp-audit"}.Start(t)
	return func(user testbed.User, line string) testbed.Result { return flux.Run(t, user, line) }
}

func TestTheManualsLineAsksEveryNodeOfAFlux(t *testing.T) {
	prefix := testbed.FluxPrefix(t)
	lines := regexp.MustCompile(`(?m)^flux exec .*`).FindAllString(readFile(t, testbed.Checkout()+"/docs/audit.md"), -1)
	line, gather := lines[0], strings.Replace(lines[1], "/var/lib/imp-trail", testbed.TempDir(t), 1)
	run := startFlux(t, prefix)
	run(bob, "flux run -N3 true").OK(t)
	run(testbed.Root, gather).OK(t)
	id := strings.TrimSpace(run(alice, "flux submit -N2 --requires=host:n[1-2] --wait-event=clean sh -c 'exit 3'").Stdout)
	testbed.Eventually(t, "housekeeping is over", func() bool { return run(testbed.Root, "flux housekeeping list -n").OK(t) == "" })

	r := run(testbed.Root, strings.ReplaceAll(line, "ƒJziHPm1", id))
	t.Logf("%s\n%s", line, r.Stdout)
	var order []string
	for _, row := range regexp.MustCompile(`(?m)^\S+ +(n\d) +\S+ +flux +(\w+) +(\S+) +\S+s +\S+s +\S+M +(\S+) +`+id+` +(?:run |exec \S+/)(\S+)`).FindAllStringSubmatch(r.OK(t), -1) {
		order = append(order, strings.Join(row[1:], " "))
	}
	for _, host := range []string{"n1", "n2"} {
		got := slices.DeleteFunc(slices.Clone(order), func(row string) bool { return !strings.HasPrefix(row, host) })
		want := []string{
			host + " root ok for:alice prolog", host + " alice failed:3 - flux-shell",
			host + " root ok for:alice epilog", host + " root ok for:alice housekeeping",
		}
		if !slices.Equal(got, want) {
			t.Errorf("listed %q, want %q", got, want)
		}
	}
	if strings.Contains(r.Stderr, "warning") || strings.Count(r.Stdout, "\n") != 9 {
		t.Errorf("%+v", r)
	}

	for range 2 {
		if saved := run(testbed.Root, gather); saved.OK(t)+saved.Stderr != "" {
			t.Errorf("%s: %+v", gather, saved)
		}
	}
	_, store, _ := strings.Cut(gather, "--save ")
	if got := run(testbed.Root, "imp-client audit --file "+store+" --job "+id).OK(t); got != r.Stdout {
		t.Errorf("the store gives\n%s", got)
	}
	if got := run(testbed.Root, "sqlite3 -readonly "+store+" 'SELECT host, count(*) FROM launches GROUP BY host'").OK(t); got != "n0|4\nn1|8\nn2|8\n" {
		t.Errorf("the store holds\n%s", got)
	}

	for _, spelling := range strings.Fields(run(alice, "flux jobs -no '{id.dec} {id.hex} {id.dothex} {id.kvs} {id.f58plain}' "+id).OK(t)) {
		if got := run(testbed.Root, strings.ReplaceAll(line, "ƒJziHPm1", spelling)).OK(t); got != r.Stdout {
			t.Errorf("as %s:\n%s", spelling, got)
		}
	}
}
