use super::model::Model;

#[test]
fn reopens() {
    let dir = tempfile::tempdir().unwrap();
    let mut model = Model::default();
    for round in 0..9 {
        let store = crate::open_local(dir.path()).unwrap();
        model.compare(&*store).unwrap();
        for count in [1, 7, 130] {
            model.append(&*store, count).unwrap();
            model.note(&*store, "a", round % 3).unwrap();
        }
        model.tick(&*store).unwrap();
        model.compare(&*store).unwrap();
        drop(store);
        if round == 6 {
            std::fs::remove_dir_all(dir.path().join("index")).unwrap();
        }
    }
}
