package private

// A size on a disk is a project quota. The job folder carries the project's id from before the limit
// is set until after it is lifted. So the kernel's count of a project's files says whether an id
// is taken, and launches need no lock and no list, which a killed monitor could leave wrong.

/*
#include <linux/dqblk_xfs.h>
#include <linux/fs.h>
#include <linux/quota.h>

enum {
	PROJECT_STATE = QCMD(Q_XGETQSTAT, PRJQUOTA),
	PROJECT_GET = QCMD((unsigned)Q_GETQUOTA, PRJQUOTA),
	PROJECT_SET = QCMD((unsigned)Q_SETQUOTA, PRJQUOTA),
};
*/
import "C"

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"imp/internal/hint"
)

// The lowest free id is taken, since XFS never frees the record of one that it has seen.
const firstProject, lastProject = 2_000_000_000, 2_000_099_999

// quotactl names the disk by its device, since Linux 4.18 has no quotactl_fd.
func (d *Dir) quotactl(command uintptr, project uint32, data unsafe.Pointer) error {
	var st unix.Stat_t
	if unix.Stat(d.Mount.source, &st) != nil || st.Rdev != d.stat.Dev {
		return fmt.Errorf("%s is not its device", d.Mount.source)
	}
	device := unsafe.Pointer(unsafe.StringData(d.Mount.source + "\x00"))
	_, _, errno := unix.Syscall6(unix.SYS_QUOTACTL, command, uintptr(device), uintptr(project), uintptr(data), 0, 0)
	return errorOf(errno)
}

func (d *Dir) checkQuotas() error {
	var state C.struct_fs_quota_stat
	err := d.quotactl(C.PROJECT_STATE, 0, unsafe.Pointer(&state))
	if err == nil && state.qs_flags&C.FS_QUOTA_PDQ_ENFD != 0 {
		return nil
	}
	cause := fmt.Errorf("exec.private.size: the disk of %s enforces no project quotas", d.Path)
	switch {
	case d.Mount.Kind != "xfs" && d.Mount.Kind != "ext4":
		return hint.Add(cause, "it is %s; use a backing on XFS or ext4 with the mount option prjquota", d.Mount.Kind)
	case err != nil && err != unix.ENOSYS:
		return fmt.Errorf("exec.private.size: cannot ask the disk of %s for its quotas: %w", d.Path, err)
	case d.Mount.Kind == "ext4":
		return hint.Add(cause, "unmount %s, run tune2fs -O project,quota %s, and mount it with the option prjquota",
			d.Mount.Point, d.Mount.source)
	}
	return hint.Add(cause, "unmount %s, and mount it with the option prjquota", d.Mount.Point)
}

func (d *Dir) quotaOf(project uint32) (quota C.struct_if_dqblk, err error) {
	err = d.quotactl(C.PROJECT_GET, project, unsafe.Pointer(&quota))
	if err == unix.ENOENT { // XFS has no record of it
		return quota, nil
	}
	return quota, err
}

// setLimit lifts the limit if kib is 0.
func (d *Dir) setLimit(project uint32, kib uint64) error {
	quota := C.struct_if_dqblk{dqb_bhardlimit: C.__u64(kib), dqb_bsoftlimit: C.__u64(kib), dqb_valid: C.QIF_BLIMITS}
	return d.quotactl(C.PROJECT_SET, project, unsafe.Pointer(&quota))
}

// setQuota gives j, which is empty, a project of its own with that size.
func (j *JobFolder) setQuota(size string) error {
	defaults, err := j.store.quotaOf(0) // XFS copies these limits to each project that it sees
	if err != nil {
		return err
	}
	for project := uint32(firstProject); project <= lastProject; project++ {
		isOurs, err := j.claim(project, defaults)
		if err != nil {
			return err
		}
		if !isOurs {
			continue
		}
		if err := setProject(j.FD, project, C.FS_XFLAG_PROJINHERIT); err != nil {
			return err
		}
		return j.store.setLimit(project, kibOf(size, j.store.fs.Blocks*uint64(j.store.fs.Frsize)))
	}
	return errors.New("no project id is free")
}

// claim puts j in a project that has no files and no limit of the site's, and reports whether j is
// then alone there. Of two launches that try one project at once, at most one finds that.
func (j *JobFolder) claim(project uint32, defaults C.struct_if_dqblk) (isOurs bool, err error) {
	quota, err := j.store.quotaOf(project)
	limits := quota.dqb_bhardlimit | quota.dqb_bsoftlimit | quota.dqb_ihardlimit | quota.dqb_isoftlimit
	if err != nil || quota.dqb_curinodes > 0 || limits != 0 && limitsOf(quota) != limitsOf(defaults) {
		return false, err
	}
	if err := setProject(j.FD, project, 0); err != nil {
		return false, err
	}
	quota, err = j.store.quotaOf(project)
	return quota.dqb_curinodes == 1, err
}

func limitsOf(q C.struct_if_dqblk) [4]C.__u64 {
	return [4]C.__u64{q.dqb_bhardlimit, q.dqb_bsoftlimit, q.dqb_ihardlimit, q.dqb_isoftlimit}
}

// releaseQuota lifts the limit that setQuota set, if any. A folder that has only tried a project does not
// pass it on, and one that has the project of its store has inherited the site's.
func (j *JobFolder) releaseQuota() error {
	attributes := fsxattrOf(j.FD)
	project, passesOn := uint32(attributes.fsx_projid), attributes.fsx_xflags&C.FS_XFLAG_PROJINHERIT != 0
	if project < firstProject || project > lastProject || !passesOn || project == j.store.rules.project {
		return nil
	}
	if err := j.store.setLimit(project, 0); err != nil && j.store.checkQuotas() == nil {
		return fmt.Errorf("lifting the quota of project %d: %w", project, err)
	}
	return nil
}

// kibOf takes a size that package config has checked. A percentage is a share of diskBytes.
func kibOf(size string, diskBytes uint64) uint64 {
	digits, unit := size[:len(size)-1], strings.ToUpper(size[len(size)-1:])
	number, _ := strconv.ParseUint(digits, 10, 64)
	if unit == "%" {
		return diskBytes / 1024 * number / 100
	}
	return number << (10 * strings.Index("KMGT", unit))
}
