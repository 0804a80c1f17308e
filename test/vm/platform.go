package main

import "strings"

// An architecture is how Go, Debian and QEMU each name and start one kind of machine.
type architecture struct {
	goarch, debian string
	kernel         string // Debian's package
	emulator       string // Debian's package
	qemu           []string
	console        string
}

var (
	amd64 = architecture{"amd64", "amd64", "linux-image-cloud-amd64", "qemu-system-x86",
		[]string{"qemu-system-x86_64", "-machine", "q35", "-cpu", "Nehalem"}, "ttyS0"}
	arm64 = architecture{"arm64", "arm64", "linux-image-cloud-arm64", "qemu-system-arm",
		[]string{"qemu-system-aarch64", "-machine", "virt", "-cpu", "cortex-a72"}, "ttyAMA0"}
	ppc64le = architecture{"ppc64le", "ppc64el", "linux-image-powerpc64le", "qemu-system-ppc",
		[]string{"qemu-system-ppc64", "-machine", "pseries,x-vof=on,cap-cfpc=broken,cap-sbbc=broken,cap-ibs=broken,cap-ccf-assist=off", "-cpu", "power9"}, "hvc0"}
)

// A platform is a value of PLATFORM.
type platform struct {
	name, suite string
	architecture
	bootOptions string
	selinux     bool // boots enforcing, with Linux audit
	oldGlibc    bool // needs the package of RELEASE=1
	upgrade     bool // the first release's package runs here
}

var platforms = []platform{
	{name: "debian12", suite: "bookworm", architecture: amd64, upgrade: true},
	{name: "debian11", suite: "bullseye", architecture: amd64, oldGlibc: true},
	{name: "debian11-legacy", suite: "bullseye", architecture: amd64, oldGlibc: true,
		bootOptions: "systemd.unified_cgroup_hierarchy=0 systemd.legacy_systemd_cgroup_controller=1"},
	{name: "debian13", suite: "trixie", architecture: amd64, upgrade: true},
	{name: "selinux", suite: "bookworm", architecture: amd64, selinux: true,
		bootOptions: "security=selinux audit=1 audit_backlog_limit=8192"},
	{name: "arm64", suite: "bookworm", architecture: arm64},
	{name: "ppc64le", suite: "bookworm", architecture: ppc64le},
}

func platformNames() string {
	var names []string
	for _, p := range platforms {
		names = append(names, p.name)
	}
	return strings.Join(names, ", ")
}

// nodePackages are in every image. The black-box tests compile their C fixtures.
var nodePackages = strings.Fields(`systemd-sysv udev dbus kmod munge libpam-systemd libnss-extrausers logrotate sudo procps libsqlite3-0
	gcc libc6-dev libpam0g-dev sssd-ldap libnss-sss slapd autofs libnss-systemd acl keyutils e2fsprogs xfsprogs btrfs-progs`)

// fluxPackages are what Flux runs, beside the libraries that it links.
var fluxPackages = strings.Fields(`python3-cffi python3-yaml python3-ply lua5.1 lua-posix dbus-user-session openssh-server`)

// selinuxPackages are Debian's policy, and Linux audit.
var selinuxPackages = strings.Fields(`selinux-policy-default auditd`)
