package main

func measureStream(b *bench) ([]*table, error) {
	f, err := b.openField()
	if err != nil {
		return nil, err
	}
	t := b.compareUnder(oneStream, append(f.encrypting(), f.clear, f.vxlan)...)
	ours := t.row(f.encrypted.name)
	t.want(ours, atLeast, 1.05, t.rowsOf(f.nebulas...)...)
	t.want(ours, atLeast, 2, t.row(f.wireguard.name))
	t.want(t.row(f.clear.name), atLeast, 0.55, t.row(f.vxlan.name))
	return []*table{t}, nil
}

func measureStreams(b *bench) ([]*table, error)      { return b.raceRivals(eightStreams, above) }
func measureDuplex(b *bench) ([]*table, error)       { return b.raceRivals(duplex, above) }
func measureSmallPackets(b *bench) ([]*table, error) { return b.raceRivals(smallPackets, atLeast) }

func (b *bench) raceRivals(l load, r relation) ([]*table, error) {
	f, err := b.openField()
	if err != nil {
		return nil, err
	}
	t := b.compareUnder(l, f.encrypting()...)
	t.want(t.row(f.encrypted.name), r, 1, t.rowsOf(f.rivals()...)...)
	return []*table{t}, nil
}
