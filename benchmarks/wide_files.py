"""Files like real NanoAOD, written with ROOT: 1,479 branches, LZMA, 1,000 events a basket."""

import uuid

from benchmarks.harness import root

BRANCHES = 1479
_UUID_BYTES = slice(47, 63)

_WIDEN = """
void widen(const char* narrow, const char* wide, int branches) {
    TFile input(narrow), output(wide, "RECREATE", "", 209);
    auto source = input.Get<TTree>("Events");
    auto tree = source->CloneTree(0);
    tree->SetAutoFlush(1000);
    std::vector<float> values(1000);
    // coffea takes no file without these for NanoAOD.
    UInt_t one = 1;
    tree->Branch("run", &one, "run/i");
    tree->Branch("luminosityBlock", &one, "luminosityBlock/i");
    tree->Branch("Jet_mass", values.data(), "Jet_mass[nJet]/F");
    tree->Branch("GenJet_mass", values.data(), "GenJet_mass[nGenJet]/F");
    const int own = tree->GetNbranches();
    bool flags[2] = {false, true};
    // Most branches of NanoAOD are trigger bits, and the rest numbers of the event or of objects.
    for (int k = own; k < branches; ++k) {
        const bool ofJets = k % 20 == 0, isFlag = !ofJets && k % 3;
        TString name = ofJets ? "Jet_x" : isFlag ? "HLT_PathWithThreshold" : "Event_quantity";
        name += k;
        void* address = isFlag ? (void*)(flags + k % 2) : values.data();
        tree->Branch(name, address, name + (ofJets ? "[nJet]/F" : isFlag ? "/O" : "/F"));
    }
    // The level hardly matters to a reader, and the lowest is written far sooner.
    for (auto branch : *tree->GetListOfBranches()) ((TBranch*)branch)->SetCompressionSettings(201);
    for (Long64_t entry = 0; entry < source->GetEntries(); ++entry) {
        source->GetEntry(entry);
        for (auto object : *source->GetListOfLeaves()) {  // NanoAOD keeps 12 bits of a mantissa.
            auto leaf = dynamic_cast<TLeafF*>(object);
            for (int k = 0; leaf && k < leaf->GetLen(); ++k)
                ((UInt_t*)leaf->GetValuePointer())[k] &= 0xFFFFF800;
        }
        tree->Fill();
    }
    tree->Write();
}
"""


def wide_files(context, files, events):
    """A directory of copies of one file, each with its own UUID, or they would count once."""
    directory = context.inputs / f"wide_{files}_{events}"
    if not directory.exists():
        if not hasattr(ROOT := root(), "widen"):
            ROOT.gInterpreter.Declare(_WIDEN)
        ROOT.widen(
            str(context.simulated(events)), str(first := context.scratch / "wide.root"), BRANCHES
        )
        data = bytearray(first.read_bytes())
        directory.mkdir()
        for number in range(files):
            data[_UUID_BYTES] = uuid.UUID(int=number + 1).bytes
            (directory / f"{number}.root").write_bytes(data)
    return directory
