package machine

import (
	"fmt"
	"testing"

	tb "imp/test/testbed"
)

const (
	firstProject = 2_000_000_000

	backedTable = "[exec.private]\ndirs = ['/scratch']\nbacking = { '/scratch' = '/quota/imp' }"
	sizedTable  = backedTable + "\nsize = { '/scratch' = '%s' }"
	// showSize prints the size of the job's folder in KiB.
	showSize = "df -k --output=size /scratch | tail -n 1 | tr -d ' '"
	// overfill prints the error, and then how many MiB were written.
	overfill = "dd if=/dev/zero of=/scratch/f bs=1M count=12 status=none; echo $(($(stat -c %s /scratch/f) >> 20))"
)

// onEachDisk runs test with a new disk of each kind at /quota, which is mounted with those options.
func onEachDisk(t *testing.T, options string, test func(t *testing.T, kind string)) {
	for kind, flags := range map[string]string{"xfs": "", "ext4": "-I 256 -O project,quota"} {
		t.Run(kind, func(t *testing.T) {
			change(t, fmt.Sprintf(`modprobe -a loop quota_v2; mkdir /quota; mkdir -m 1777 /scratch
				truncate -s 320M /quota.img; mkfs.%s -q %s /quota.img
				mount -o loop,%s /quota.img /quota; mkdir -m 700 /quota/imp
				systemctl stop imp-sweep.timer`, kind, flags, options),
				"umount --lazy /quota; rm -r /quota /quota.img /scratch; systemctl start imp-sweep.timer")
			test(t, kind)
		})
	}
}

func xfsQuota(command string) string { return "xfs_quota -x -f -c '" + command + "' /quota" }

// limits returns a line for each project but 0 that has a hard limit, with the limit in KiB.
func limits(t *testing.T) string {
	t.Helper()
	return root(t, xfsQuota("report -p -b -n -N")+` | awk '$1 != "#0" && $4 > 0 { print $1, $4 }'`)
}

func TestQuotaLimitsEachJob(t *testing.T) {
	onEachDisk(t, "prjquota", func(t *testing.T, _ string) {
		site(t, fmt.Sprintf(sizedTable, "8M"))
		const stopped = `dd: .*(No space left on device|Disk quota exceeded)\n[78]`
		first := startShell(t, request(t, alice))
		expect(t, first.ask("mkdir -p /scratch/$(printf 'd/%.0s' $(seq 5)); "+overfill), stopped)
		second := startShell(t, request(t, bob))
		expect(t, second.ask(overfill), stopped)
		expect(t, limits(t), "#2000000000 8192\n#2000000001 8192")

		// A file's owner may take it out of the project.
		expect(t, second.ask("rm /scratch/f; touch /scratch/f; chattr -p 0 /scratch/f; "+overfill), "12")
		second.exits(0)
		expect(t, limits(t), "#2000000000 8192")

		root(t, "kill -KILL $(pgrep --parent "+first.property("MainPID")+")")
		first.finish()
		expect(t, root(t, "imp-client sweep"), "removed /quota/imp/imp-job-.*")
		expect(t, limits(t)+root(t, "find /quota/imp /scratch -mindepth 1"), "")

		site(t, fmt.Sprintf(sizedTable, "50%"))
		expect(t, launch(t, sign(t, alice, ""), showSize).OK(t), `1[2-6]\d{4}\n`) // of 320 MiB, less what mkfs took
		root(t, "systemctl start imp-sweep.timer")                                // or doctor would only warn of that
		expect(t, root(t, "imp-client doctor --json || true"), `.*/scratch \(in /quota/imp, up to 50%\).*`)
	})
}

func TestQuotaKeepsClearOfTheSitesProjects(t *testing.T) {
	onEachDisk(t, "prjquota", func(t *testing.T, kind string) {
		// One has only a limit, one only a folder, and the third is the backing's own.
		root(t, fmt.Sprintf("%s; mkdir /quota/site; xfs_io -c 'chproj %d' /quota/site; xfs_io -c 'chproj %d' -c 'chattr +P' /quota/imp; %s",
			xfsQuota(fmt.Sprint("limit -p bhard=1m ", firstProject)), firstProject+1, firstProject+2,
			xfsQuota(fmt.Sprint("limit -p bhard=100m ", firstProject+2))))
		const sites = "#2000000000 1024\n#2000000002 102400"
		site(t, backedTable)
		j := sign(t, alice, "")
		expect(t, launch(t, j, showSize).OK(t), "102400\n")
		expect(t, limits(t), sites)
		site(t, fmt.Sprintf(sizedTable, "8M"))
		expect(t, launch(t, j, "lsattr -pd /scratch; "+showSize).OK(t), "2000000003 .*\n8192\n")
		expect(t, limits(t), sites)

		if kind == "xfs" { // it gives its default limits to each project, and an id must still be used again
			root(t, xfsQuota("limit -p -d bhard=50m"))
			for range 3 {
				root(t, "sync -f /quota")
				expect(t, launch(t, j, "lsattr -pd /scratch; "+showSize).OK(t), "200000000[34] .*\n8192\n")
			}
		}
	})
}

func TestQuotaOfLaunchesAtOnce(t *testing.T) {
	onEachDisk(t, "prjquota", func(t *testing.T, _ string) {
		site(t, fmt.Sprintf(sizedTable, "8M"))
		work := tb.TempDir(t)
		root(t, "chmod 777 "+work)
		tb.WriteFile(t, work+"/input", request(t, alice), 0o644)
		// Each job stays until all have started.
		tb.WriteFile(t, work+"/job", `echo $(lsattr -pd /scratch | cut -d' ' -f1) $(`+showSize+`) > `+work+`/seen.$$
			until [ $(ls `+work+` | grep -c seen) = 8 ]; do sleep 1; done`, 0o644)
		as(t, tb.Owner, "cd "+work+"; seq 8 | xargs -P 8 -I{} sh -c '"+imp+" exec /bin/sh "+work+"/job < input'")
		expect(t, root(t, "sort -u "+work+"/seen.* | grep -c ' 8192$'"), "8")
		await(t, `[ -z "$(ls /quota/imp)" ]`)
		expect(t, limits(t), "")
	})
}

func TestQuotaThatIsNotEnforcedIsRefused(t *testing.T) {
	onEachDisk(t, "usrquota", func(t *testing.T, _ string) {
		site(t, fmt.Sprintf(sizedTable, "8M"))
		launch(t, sign(t, alice, ""), "true").Refused(t, "enforces no project quotas", "with the option prjquota")
		expect(t, root(t, "ls /quota/imp"), "")
	})
}
