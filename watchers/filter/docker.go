package filter

// docker takes lines out of Docker's JSON log format. It does without encoding/json, which would allocate
// for each line.
type docker struct {
	buffer []byte
	pieces pieces
	strict bool // a record must name its stream, since the program's own JSON may begin with a field "log"
}

const (
	dockerOpening = `{"log":"`
	dockerPiece   = 16 << 10 // the size at which Docker cuts a line into several records
)

// unwrap returns the line in a record, valid until the next call, and Docker's stamp for it. A line that
// is no record is returned as it is.
func (d *docker) unwrap(record []byte) (line, stamp []byte) {
	if !starts(record, dockerOpening) {
		return record, nil
	}
	var rest []byte
	d.buffer, rest = unquote(d.buffer[:0], record[len(dockerOpening):])
	stream, named := after(rest, `,"stream":"`)
	if d.strict && !named {
		return record, nil
	}
	if _, written, ok := cutLast(rest, `"time":"`); ok {
		if n := len(written) - len(skipISO(written)); n > 0 && isDigit(written[0]) {
			stamp = written[:n]
		}
	}
	line, ended := before(d.buffer, "\n")
	line = d.pieces.join(stream, line, ended || len(line) < dockerPiece)
	line, _ = before(line, "\r")
	return line, stamp
}
