package logfile

import "io"

// tailSize is how many bytes before an offset tell whether a file still has the content that was read.
const tailSize = 1024

// A position is what the bookmark holds.
type position struct {
	Patterns []string `json:"patterns"`
	Files    []mark   `json:"files"`
}

// A mark is a place in a file. It holds no text of the log.
type mark struct {
	Path   string `json:"path"`   // as a pattern matched it
	Target string `json:"target"` // the same without symlinks
	Inode  uint64 `json:"inode"`  // without the device, whose number may change at a reboot
	Offset int64  `json:"offset"`
	Sum    uint32 `json:"sum"`            // of the tailSize bytes before Offset
	Copy   bool   `json:"copy,omitempty"` // the file is what copy-and-truncate left behind
}

// fits reports whether the file at path has the marked content at the marked place.
func (m mark) fits(path string) bool {
	if m.Offset < 0 {
		return false
	}
	handle, _, err := openRegular(path)
	if err != nil {
		return false
	}
	defer handle.Close()
	tail := make([]byte, min(m.Offset, tailSize))
	_, err = io.ReadFull(io.NewSectionReader(handle, m.Offset-int64(len(tail)), tailSize), tail)
	return err == nil && sumOfTail(tail) == m.Sum
}
