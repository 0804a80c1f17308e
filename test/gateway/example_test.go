package gateway

import (
	"net"
	"os"
	"regexp"
	"strings"
	"testing"

	"imp/internal/gateway/httpsig"
	tb "imp/test/testbed"
)

// The commands are the page's own, with our addresses for the gateway and the receiver.
func TestWorkedExample(t *testing.T) {
	s := &site{t: t, dir: tb.TempDir(t)}
	tb.Configure(t, impConfig)
	tb.Run(t, tb.Root.Command("sh", "-c", "rm -f /var/log/imp/* /etc/flux/imp-gateway/*"), "").OK(t)
	r := s.startReceiver(nil)
	free := must(net.Listen("tcp", "127.0.0.1:0"))
	s.address = free.Addr().String()
	free.Close()
	_, page, _ := strings.Cut(string(must(os.ReadFile(tb.Checkout()+"/docs/gateway.md"))), "\n## Worked example\n")
	page, _, _ = strings.Cut(page, "\n## ")
	page = strings.NewReplacer("127.0.0.1:8639", s.address, "https://billing.example", r.URL).Replace(page)
	blocks := regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllStringSubmatch(page, -1)
	if len(blocks) != 3 || strings.Contains(page, "https://") {
		t.Fatalf("the example has changed its form:\n%s", page)
	}
	tb.WriteFile(t, "/etc/flux/imp-gateway.toml", "", 0o644) // so that it is put back
	t.Cleanup(func() {
		tb.Run(t, tb.Root.Command("sh", "-c", "rm -rf /etc/flux/imp-gateway/* /var/lib/imp-gateway /etc/systemd/system/*/imp-gateway.*"), "").OK(t)
	})
	systemd := tb.StartSystemd(t)
	tb.WriteFile(t, systemd.Units+"/imp-gateway.socket.d/port.conf", "[Socket]\nListenStream=\nListenStream="+s.address+"\n", 0o644)
	systemd.Control(t, "daemon-reload")
	run := func(script string) string {
		t.Helper()
		return tb.Run(t, systemd.Command("sh", "-euc", "cd "+s.dir+"; PATH="+tb.Prefix+"/bin:$PATH\n"+script), "").OK(t)
	}

	run(blocks[0][1])
	s.key = must(httpsig.ParsePublicKey(must(os.ReadFile(s.path("gateway.pub")))))
	j := tb.Guest.Sign(t, "{}")
	tb.WriteFile(t, s.path("job.J"), j+"\n", 0o600)
	var out string
	for _, command := range regexp.MustCompile(`(?m)^\$ ((?:.*\\\n)*.*)`).FindAllStringSubmatch(blocks[1][1], -1) {
		out += run(command[1])
	}
	if !regexp.MustCompile(`^\{"user":61002,"name":"alice",.*\nverified: .* covers=@status,content-type,content-digest,x-in-reply-to\n$`).MatchString(out) {
		t.Errorf("the portal got %s", out)
	}
	launch(t, j)
	if out := run("ID=" + r.await(1)[0].id + "\n" + blocks[2][1]); !strings.Contains(out, trail(t)[1]) {
		t.Errorf("the auditor got %s", out)
	}
}
