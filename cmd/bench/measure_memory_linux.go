package main

// measureMemory reads the peaks that the measures before it have left. Asked for
// alone, it first gives each tunnel one turn of every load.
func measureMemory(b *bench) ([]*table, error) {
	unused := b.field == nil
	f, err := b.openField()
	if err != nil {
		return nil, err
	}
	results := &table{title: "Peak resident memory of the larger end", unit: "MiB", rounds: 1}
	for _, t := range f.encrypting() {
		row := results.row(t.name)
		if !t.up {
			continue
		}
		if unused {
			if err := b.driveEveryLoad(t); err != nil {
				return nil, err
			}
		}
		row.add(t.peakMiB())
	}
	results.want(results.row(f.encrypted.name), atMost, 25)
	return []*table{results}, nil
}

func (b *bench) driveEveryLoad(t *tunnel) error {
	for _, l := range []load{oneStream, eightStreams, duplex, smallPackets} {
		if _, err := b.drive(t, l); err != nil {
			return err
		}
	}
	return nil
}

func (t *tunnel) peakMiB() (float64, error) {
	var most int64
	for _, p := range t.processes {
		peak, err := p.PeakResident()
		if err != nil {
			return 0, err
		}
		most = max(most, peak)
	}
	return float64(most) / (1 << 20), nil
}
