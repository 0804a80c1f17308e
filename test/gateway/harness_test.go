// Package gateway tests the installed imp-client serve, run as its own user,
// against a real munged and the audit file of the real IMP.
package gateway

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"imp/internal/cli"
	"imp/internal/gateway/client"
	"imp/internal/gateway/hmacauth"
	"imp/internal/gateway/httpsig"
	"imp/internal/munge"
	"imp/internal/node/account"
	tb "imp/test/testbed"
)

func TestMain(m *testing.M) { tb.Main(m) }

const (
	impConfig = `
[audit]
path = "` + tb.AuditFile + `"
[exec]
allowed-users = ["flux"]
allowed-shells = ["/bin/true"]
[run.prolog]
path = "/bin/true"
allowed-users = ["flux"]
`
	baseConfig = `
listen = "127.0.0.1:0"
signing-key = "key.pem"
client-keys = "clients.json"
state-dir = "state"
`
	rolesConfig = `
[roles]
verify = ["portal"]
audit = ["security"]
`
)

// service is the account that make install has made in the testbed.
var (
	service      tb.User
	serviceGroup int
)

func findService(t testing.TB) {
	user, err := account.ByName("imp-gateway")
	tb.Must(t, err)
	service = tb.User{Name: user.Name, ID: user.UID, Groups: must(user.Groups())}
	serviceGroup = int(user.GID)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func decode[T any](t testing.TB, text []byte) (value T) {
	t.Helper()
	if err := json.Unmarshal(text, &value); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return value
}

// A site is a gateway's files, and the gateway if it runs.
type site struct {
	t            testing.TB
	dir, address string
	key          *httpsig.PublicKey
	cmd          *exec.Cmd
	env          []string // more for the gateway
}

func newSite(t testing.TB, keygenFlags ...string) *site {
	t.Helper()
	findService(t)
	tb.Configure(t, impConfig)
	tb.Must(t, exec.Command("sh", "-c", "rm -f /var/log/imp/*").Run())
	s := &site{t: t, dir: tb.TempDir(t)}
	public := s.run("", append([]string{"keygen", "gateway", "key.pem"}, keygenFlags...)...).OK(t)
	s.key = must(httpsig.ParsePublicKey([]byte(public)))
	s.write("gateway.pub", public)
	s.addClient("portal")
	s.addClient("security")
	tb.Must(t, os.Mkdir(s.path("state"), 0o700))
	tb.Must(t, os.Chown(s.path("state"), int(service.ID), serviceGroup))
	t.Cleanup(func() {
		if s.cmd != nil {
			s.stop(syscall.SIGTERM)
		}
		if log := s.log(); t.Failed() {
			t.Log("the gateway's log ends:\n" + log[max(0, len(log)-3000):])
		}
	})
	return s
}

func (s *site) path(name string) string { return s.dir + "/" + name }

// write makes a file that root and the gateway can read.
func (s *site) write(name, content string) string {
	tb.Must(s.t, os.WriteFile(s.path(name), []byte(content), 0o640))
	tb.Must(s.t, os.Chown(s.path(name), 0, serviceGroup))
	return s.path(name)
}

func (s *site) addClient(name string) {
	s.write(name+".json", s.run("", "keygen", "client", name, "--add-to", "clients.json").OK(s.t))
}

// run runs imp-client as root, in the site's folder.
func (s *site) run(stdin string, args ...string) tb.Result {
	s.t.Helper()
	cmd := tb.Root.Command(tb.Client, args...)
	cmd.Dir = s.dir
	return tb.Run(s.t, cmd, stdin)
}

func (s *site) serveCommand(flags ...string) *exec.Cmd {
	return service.Command(tb.Client, append([]string{"serve", "--config", s.path("gateway.toml")}, flags...)...)
}

// start serves with the base settings, then these, then the roles.
func (s *site) start(settings string) *site {
	s.t.Helper()
	return s.startAs(service, settings)
}

func (s *site) startAs(user tb.User, settings string) *site {
	s.t.Helper()
	s.write("gateway.toml", baseConfig+settings+rolesConfig)
	log := must(os.Create(s.path("log")))
	defer log.Close()
	s.cmd = user.Command(tb.Client, "serve", "--config", s.path("gateway.toml"))
	s.cmd.Stderr, s.cmd.Env = log, append(s.cmd.Env, s.env...)
	tb.Must(s.t, s.cmd.Start())
	line := s.awaitLog(`msg=listening address=(\S+)|^imp-client: .*`)
	if s.address = line[1]; s.address == "" {
		s.t.Fatal(line[0])
	}
	return s
}

func (s *site) stop(signal syscall.Signal) {
	s.t.Helper()
	cmd := s.cmd
	s.cmd = nil
	cmd.Process.Signal(signal)
	if status := tb.Wait(s.t, cmd); signal == syscall.SIGTERM && status != 0 {
		s.t.Errorf("the gateway ended with wait status %#x", int(status))
	}
}

func (s *site) log() string {
	text, _ := os.ReadFile(s.path("log"))
	return string(text)
}

func (s *site) awaitLog(pattern string) (match []string) {
	s.t.Helper()
	wanted := regexp.MustCompile(pattern)
	tb.Eventually(s.t, "the log has "+pattern, func() bool {
		match = wanted.FindStringSubmatch(s.log())
		return match != nil
	})
	return match
}

func (s *site) reload() {
	s.t.Helper()
	before := strings.Count(s.log(), "reload")
	tb.Must(s.t, s.cmd.Process.Signal(syscall.SIGHUP))
	tb.Eventually(s.t, "it has reloaded", func() bool { return strings.Count(s.log(), "reload") > before })
}

func (s *site) url(target string) string { return "http://" + s.address + target }

// client returns the caller of that name, or with "" one that does not sign.
func (s *site) client(name string) client.Client {
	c := client.Client{HTTP: must(client.NewHTTP("", tb.Patience)), Key: s.key}
	if name != "" {
		secret, _ := must(cli.Load(s.path(name+".json"), cli.ReadText, hmacauth.ParseKeys)).Newest(name)
		c.Signer = &hmacauth.Signer{Identity: name, Secret: secret}
	}
	s.t.Cleanup(c.HTTP.CloseIdleConnections)
	return c
}

// expect requires a properly signed answer with that status and phrase, and returns its body.
func (s *site) expect(c client.Client, request, body string, status int, phrase string) []byte {
	s.t.Helper()
	method, target, _ := strings.Cut(request, " ")
	answer, err := c.Call(method, s.url(target), []byte(body))
	tb.Must(s.t, err)
	if answer.Status != status || !strings.Contains(string(answer.Body), phrase) {
		s.t.Fatalf("%s: want %d with %q, got %d %.500s", request, status, phrase, answer.Status, answer.Body)
	}
	return answer.Body
}

// launch has the real IMP write a start and an end.
func launch(t testing.TB, j string, args ...string) {
	t.Helper()
	tb.Run(t, tb.Owner.Command(tb.Imp, slices.Concat([]string{"exec", "/bin/true"}, args, []string{"last"})...), tb.Input(j)).OK(t)
}

func trail(t testing.TB) []string {
	t.Helper()
	return strings.Split(strings.TrimSpace(string(must(os.ReadFile(tb.AuditFile)))), "\n")
}

func appendTrail(t testing.TB, lines ...string) {
	t.Helper()
	file := must(os.OpenFile(tb.AuditFile, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640))
	defer file.Close()
	must(file.WriteString(strings.Join(lines, "\n") + "\n"))
}

// unsignedRecords returns records of run commands, with the ids "FIRST-start" and on.
func unsignedRecords(first, count int) (lines []string) {
	for n := first; n < first+count; n++ {
		lines = append(lines, fmt.Sprintf(`{"v":1,"event":"start","id":"%d","command":"run","name":"prolog"}`, n))
	}
	return lines
}

func rotate(t testing.TB, settings string) {
	t.Helper()
	conf := tb.WriteFile(t, tb.TempDir(t)+"/conf", tb.AuditFile+" {\nrotate 9\n"+settings+"\n}\n", 0o644)
	tb.Run(t, tb.Root.Command("/usr/sbin/logrotate", "--force", "--state", conf+".state", conf), "").OK(t)
}

// certificate makes NAME.crt and NAME.key, for 127.0.0.1.
func (s *site) certificate(name string) {
	s.t.Helper()
	key, certificate := selfSigned()
	s.write(name+".key", key)
	s.write(name+".crt", certificate)
}

func selfSigned() (keyPEM, certificatePEM string) {
	text := must(httpsig.GenerateKey(httpsig.ECDSAP256))
	block, _ := pem.Decode(text)
	key := must(x509.ParsePKCS8PrivateKey(block.Bytes)).(crypto.Signer)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return string(text), string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
}

func realmAt(socket string) munge.Realm { return munge.Realm{Socket: socket} }

func withoutMunged(t testing.TB, during func()) {
	tb.Munge.Stop()
	defer func() { tb.Must(t, tb.Munge.Start()) }()
	during()
}

func expectResponse(t testing.TB, response *http.Response, status int, phrase string) {
	t.Helper()
	defer response.Body.Close()
	if body, _ := io.ReadAll(response.Body); response.StatusCode != status || !strings.Contains(string(body), phrase) {
		t.Fatalf("want %d with %q, got %d %s", status, phrase, response.StatusCode, body)
	}
}
